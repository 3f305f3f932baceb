"""Drawing the parameters that a cost is averaged over."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtsinfer.errors import InputError


def theta_sampler(posterior: Any) -> Callable[[int], Tensor | None]:
    """A function from n to draws ``(n, p)``, or to None without a posterior."""
    if posterior is None:
        return lambda n: None
    if isinstance(posterior, Tensor | np.ndarray):
        draws = torch.as_tensor(posterior).detach()
        if draws.ndim != 2 or len(draws) == 0:
            raise InputError(f"Draws of θ must have the shape (draws, parameters), not {tuple(draws.shape)}.")
        if not draws.isfinite().all():
            raise InputError("The draws of θ have missing or infinite entries. Remove those rows.")
        return lambda n: draws[torch.randint(len(draws), (n,))]
    if hasattr(posterior, "log_prob"):
        return lambda n: posterior.sample((n,)).reshape(n, -1)
    raise InputError(
        f"posterior must be a Posterior, a torch distribution or an array of draws, not a "
        f"{type(posterior).__name__}. Open a file with mtsinfer.load; of an Estimate give theta[None]."
    )


def named_part(posterior: Any, cost: Callable[..., Any], decided: Sequence[str]) -> Any:
    """Of a pooled fit or one of its groups, the parameters of both levels that the cost takes by name."""
    if not hasattr(posterior, "_part_for"):
        return posterior
    return posterior._part_for(cost.forward if isinstance(cost, torch.nn.Module) else cost, decided)
