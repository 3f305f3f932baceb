"""A scipy distribution as a block that draws from torch's stream and has a gradient."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from mtsinfer.errors import InputError
from mtsinfer.priors.blocks import Block
from mtsinfer.priors.from_torch import torch_block
from mtsinfer.priors.listed import listed_block
from mtsinfer.priors.support import Support, support_of


def scipy_block(frozen: Any, label: str) -> Block:
    if hasattr(listed := getattr(frozen, "dist", frozen), "xk"):
        return listed_block(listed.xk + frozen.support()[0] - listed.xk[0], listed.pk, label)
    if type(frozen).__name__ == "multivariate_normal_frozen":
        return torch_block(_multivariate_normal(frozen, label), label)
    if type(frozen).__name__ == "dirichlet_frozen":
        return torch_block(td.Dirichlet(torch.tensor(frozen.alpha).double()), label)
    try:
        quantile = quantile_function(frozen)
        middle, spread = quantile(0.5), quantile(0.75) - quantile(0.25)
        ends = frozen.support()
        whole = is_discrete(frozen)
    except (AttributeError, TypeError) as error:
        raise InputError(
            f"{label} cannot be used ({error}). Give one such as scipy.stats.gamma(2)."
        ) from None
    if np.ndim(middle) > 1 or not np.all(np.isfinite(middle) & ((spread > 0) | whole)):
        raise InputError(f"{label} has invalid arguments. Check them; scipy's uniform takes (start, width).")
    if whole and np.any(middle % 1):
        raise InputError(f"{label} is shifted off the whole numbers. Shift it inside the simulator.")
    circular = getattr(getattr(frozen, "dist", None), "name", "") == "vonmises"
    if circular:
        scale = np.asarray(frozen.kwds.get("scale", (*frozen.args[2:], 1.0)[0]))
        ends = middle - math.pi * scale, middle + math.pi * scale
    lower, upper = (torch.tensor(np.broadcast_to(end, np.shape(middle))).double().reshape(-1) for end in ends)
    support = support_of(lower, upper, whole, circular)

    def sample(count: int) -> Tensor:
        uniform = torch.rand(count, len(lower), dtype=torch.float64).clamp(min=2**-54)
        return torch.as_tensor(quantile(uniform.numpy())).double()

    if whole:
        return Block(support, sample, partial(_log_mass, frozen.logpmf), float64=False)
    return Block(support, sample, partial(_scipy_log_prob, frozen.logpdf, support, spread), float64=True)


def _multivariate_normal(frozen: Any, label: str) -> td.Distribution:
    # Given a Covariance, scipy keeps whole numbers as they are.
    mean, covariance = (torch.tensor(np.array(each, dtype=float)) for each in (frozen.mean, frozen.cov))
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if failed:
        raise InputError(
            f"{label} has a singular covariance. Drop a parameter, and compute it inside the simulator."
        )
    return td.MultivariateNormal(mean, scale_tril=factor)


def quantile_function(law: Any) -> Callable[..., Any]:
    """scipy's older distributions and its newer ones call it differently."""
    return law.ppf if hasattr(law, "ppf") else law.icdf


def is_discrete(law: Any) -> bool:
    """The newer discrete distributions have a density too, which is infinite at their values."""
    return not hasattr(law, "pdf") or bool(np.any(law.logpdf(quantile_function(law)(0.5)) == math.inf))


def _log_mass(logpmf: Callable[..., Any], theta: Tensor) -> Tensor:
    return torch.as_tensor(logpmf(theta.detach().round().numpy())).sum(-1)


def _scipy_log_prob(logpdf: Callable[..., Any], support: Support, spread: Any, theta: Tensor) -> Tensor:
    """scipy's value, with a central difference as its gradient."""
    at = theta.detach().numpy()
    with np.errstate(all="ignore"):
        value = torch.as_tensor(logpdf(at))
        if not theta.requires_grad:
            return value.sum(-1)
        room = np.minimum(at - support.lower.numpy(), support.upper.numpy() - at)
        step = np.maximum(1e-5 * np.minimum(spread, room), np.spacing(np.abs(at)))
        slope = (logpdf(at + step) - logpdf(at - step)) / ((at + step) - (at - step))
    return (value + torch.as_tensor(slope).nan_to_num(0.0, 0.0, 0.0) * (theta - theta.detach())).sum(-1)
