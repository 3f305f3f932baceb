"""Calling a user's function with the kind of array that it was written for."""

import itertools
import traceback
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mtsinfer.errors import InputError
from mtsinfer.running.inspection import home, is_library, names_in, reachable

_TENSORS = {"float32 tensor": torch.float32, "float64 tensor": torch.float64}
_ARRAY = "NumPy array"
_TENSOR_METHODS = {"torch", "numpy", "detach", "unsqueeze", "unbind", "clone", "clamp", "double", "cpu"}


def likely_forms(function: Any, dtype: torch.dtype) -> list[str]:
    """The forms of argument to try on ``function``, the likeliest first."""
    tensors = sorted(_TENSORS, key=lambda form: _TENSORS[form] != dtype)
    return [*tensors, _ARRAY] if _is_written_for_torch(function) else [_ARRAY, *tensors]


def converted(values: np.ndarray, form: str, function: Callable[..., Any]) -> Any:
    """A copy of ``values`` for ``function``, which is free to change it."""
    if form == _ARRAY:
        return values.copy()
    dtype = _TENSORS[form].to_complex() if np.iscomplexobj(values) else _TENSORS[form]
    return torch.tensor(np.ascontiguousarray(values), dtype=dtype, device=device_of(function))


def device_of(function: Callable[..., Any]) -> torch.device:
    if isinstance(function, torch.nn.Module):
        for tensor in itertools.chain(function.parameters(), function.buffers()):
            return tensor.device
    return torch.device("cpu")


def as_array(value: Any, source: str, may_be_complex: bool = False) -> np.ndarray:
    """A copy of what ``source`` returned, in double precision."""
    if isinstance(value, Mapping):
        raise InputError(f"The {source} returned a dict. Return its values as an array, in a fixed order.")
    try:
        if isinstance(value, torch.Tensor) and value.dtype == torch.float32:
            return without_tensors(value)  # Its conversion has made the copy.
        plain = without_tensors(value)
        if np.iscomplexobj(plain):
            if may_be_complex:
                return np.array(plain, dtype=np.complex128, order="C")
            raise TypeError("they are complex, and no summary makes them real")
        if np.ma.isMaskedArray(plain):
            return np.ma.filled(plain.astype(np.float64), np.nan)
        return np.array(plain, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {source} returned a {type(value).__name__} that is no array of real numbers ({error}). "
            "Return the same number of real numbers for each run."
        ) from None


def as_frame(value: Any) -> Any:
    """A list of records, which are named tuples or dicts, as a DataFrame. Anything else stays as it is."""
    first = value[0] if isinstance(value, list) and value else None
    fields = first.values() if isinstance(first, Mapping) else first if hasattr(first, "_fields") else None
    if fields is None or any(np.ndim(without_tensors(field)) for field in fields):
        return value
    import pandas as pd

    return pd.DataFrame(value)


def describe(error: BaseException) -> str:
    """An exception, with the last line of the user's code that it passed through."""
    text = f"{type(error).__name__}: {error}"[:2000]
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        module = types.ModuleType(frame.f_globals.get("__name__", ""))
        if not is_library(module) and not home(module).startswith("mtsinfer.running"):
            return f"{text} ({Path(frame.f_code.co_filename).name}, line {line}, in {frame.f_code.co_name})"
    return text


def describe_attempts(errors: Mapping[str, str]) -> str:
    """The errors of several forms of argument; any of them may be the real one."""
    first_forms = {error: form for form, error in reversed(list(errors.items()))}
    if len(first_forms) == 1:
        return next(iter(first_forms))
    return "; ".join(
        f"given a {form}, {error}" for form, error in errors.items() if first_forms[error] == form
    )


def without_tensors(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return (value if value.is_complex() else value.cpu().double()).numpy(force=True)
    if isinstance(value, list | tuple):
        return [without_tensors(part) for part in value]
    return value


def _is_written_for_torch(function: Any) -> bool:
    if isinstance(function, torch.nn.Module):
        return True
    hints = [str(hint) for name, hint in getattr(function, "__annotations__", {}).items() if name != "return"]
    if hints and ("Tensor" in hints[0] or "ndarray" in hints[0].lower()):
        return "Tensor" in hints[0]
    if any(home(part).partition(".")[0] == "torch" for part in reachable(function)):
        return True
    return any(
        # `numpy` is a tensor's method, unless it names the module.
        (_TENSOR_METHODS - part.__globals__.keys()) & set(names_in(part.__code__))
        for part in reachable(function)
        if type(part) is types.FunctionType and not is_library(part)
    )
