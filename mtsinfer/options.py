"""Choosing a method by name and overriding its options."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from mtsinfer.errors import InputError

Settings = TypeVar("Settings")


def configure(methods: Mapping[str, Settings], method: str, options: Mapping[str, Any] | None) -> Settings:
    """The frozen dataclass ``methods[method]`` with ``options`` replacing its fields."""
    if method not in methods:
        raise InputError(f"There is no method {method!r}. Choose one of: {', '.join(methods)}.")
    preset: Any = methods[method]
    known = [field.name for field in dataclasses.fields(preset)]
    for name in options or {}:
        if name not in known:
            raise InputError(f"The method {method!r} has no option {name!r}. It has: {', '.join(known)}.")
    return dataclasses.replace(preset, **(options or {}))
