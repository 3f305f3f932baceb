"""Any object with ``sample`` and ``log_prob``. Its support and its normalization are found by trying it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.priors.blocks import Block
from mtsinfer.priors.from_draws import draws_block
from mtsinfer.priors.support import support_of
from mtsinfer.seeding import derive_seed, seeded

_DRAWS, _WALKERS, _BISECTIONS = 10_000, 8, 60
# A bound is looked for this many times the draws' range beyond them. Further out a density may underflow.
_REACH = 0.5
# In nats. A smooth fit to the draws differs from their true log density by far less than _DISAGREEMENT.
_DISAGREEMENT, _UNNORMALIZED = 1.5, 0.05


def object_block(source: Any, label: str) -> Block:
    sample = _sampler(source, label)
    with seeded(0, "object"):
        example = sample(_DRAWS)
    draws = example.double()
    if not draws.isfinite().all():
        raise InputError(f"{label} draws values that are infinite or NaN. It must be a proper distribution.")
    density = _density(source, example, label)
    if not density(draws).isfinite().all():
        raise InputError(f"{label} has no finite log_prob at some of its own draws. Make the two agree.")
    whole, constant = (draws == draws.round()).all(0), draws.amin(0) == draws.amax(0)
    lower, upper = (_bounds(density, draws, side, whole).where(~constant, draws[0]) for side in (-1, 1))
    block = Block(
        support_of(lower, upper, whole),
        lambda count: sample(count).double(),
        density,
        example.dtype == torch.float64,
        fills=False,
        names=tuple(getattr(source, "names", None) or ()),
    )
    return _normalized(block, draws, label)


def _sampler(source: Any, label: str) -> Callable[[int], Tensor]:
    def call(size: Any, count: int) -> Tensor:
        # A source that draws from NumPy's or Python's global state then follows torch's.
        with seeded(derive_seed(int(torch.randint(2**62, ())), "prior")):
            values = source.sample(size)
        values = values.detach().cpu() if isinstance(values, Tensor) else torch.tensor(np.asarray(values))
        if values.ndim not in (1, 2) or len(values) != count:
            raise ValueError(f"it returned the shape {tuple(values.shape)} for {count} draws")
        return values.reshape(count, -1)

    failures = []
    for sized in (lambda count: torch.Size([count]), int):
        try:
            with seeded(0):
                call(sized(7), 7)
        except Exception as error:
            failures.append(error)
        else:
            return lambda count: call(sized(count), count)
    raise InputError(
        f"{label} cannot draw: {failures[0]}. Its sample((n,)) must return n rows of parameters."
    )


def _density(source: Any, example: Tensor, label: str) -> Callable[[Tensor], Tensor]:
    def call(theta: Tensor, form: Callable[[Tensor], Any]) -> Tensor:
        with np.errstate(all="ignore"):
            values = torch.as_tensor(source.log_prob(form(theta))).cpu().double()
        if values.shape not in (theta.shape[:1], theta.shape):
            raise TypeError(f"it returned the shape {tuple(values.shape)} for {len(theta)} rows")
        return values.reshape(len(theta), -1).sum(-1).nan_to_num(-math.inf, math.inf, -math.inf)

    def guarded(theta: Tensor) -> Tensor:
        try:
            return call(theta, form)
        except ValueError:
            # torch's distributions raise this outside their support.
            if len(theta) == 1:
                return theta.new_full((1,), -math.inf)
            return torch.cat([guarded(half) for half in theta.chunk(2)])

    forms = (lambda theta: theta, lambda theta: theta.to(example.dtype), lambda theta: theta.detach().numpy())
    failures = []
    for form in forms:
        try:
            call(example[:7].double().requires_grad_(), form)
        except Exception as error:
            failures.append(error)
        else:
            return guarded
    raise InputError(
        f"{label} has no usable density: {failures[0]}. Its log_prob must take n rows, and give n values."
    )


def _bounds(density: Callable[[Tensor], Tensor], draws: Tensor, side: int, whole: Tensor) -> Tensor:
    """Where the density ends on that side, if it is the same place from each of the outermost draws."""
    bounds = torch.full_like(draws[0], side * math.inf)
    for column, values in enumerate(draws.T):
        points = draws[(side * values).topk(_WALKERS).indices]
        inner, width = points[:, column].clone(), float(values.max() - values.min())
        outer = inner + side * (_REACH * width + 2 * bool(whole[column]))
        for step in range(_BISECTIONS):
            middle = (inner + outer) / 2 if step else outer
            points[:, column] = middle.round() if whole[column] else middle
            possible = density(points) > -math.inf
            if not step and possible.any():
                break
            inner, outer = middle.where(possible, inner), outer.where(possible, middle)
        else:
            found = inner.round() if whole[column] else inner
            if found.max() - found.min() <= 1e-6 * width:
                bounds[column] = side * (side * found).max()
    # Halving only comes close to zero.
    return bounds.where(bounds.abs() > 1e-12 * draws.std(0), 0.0)


def _normalized(block: Block, draws: Tensor, label: str) -> Block:
    """Compare ``log_prob`` with a smooth density fitted to the draws."""
    smooth = draws_block(draws, block.support)
    differences = block.log_prob(draws) - smooth.log_prob(draws)
    with seeded(0, "object", "normalizing"):
        points = smooth.sample(2 * _DRAWS)
    log_weights = block.log_prob(points) - smooth.log_prob(points)
    log_total = float(log_weights.logsumexp(0)) - math.log(len(points))
    # This is the Kullback-Leibler divergence between the draws and the density, up to the fit's own error.
    excess = float(differences.mean()) - log_total
    if not -0.1 < excess < _DISAGREEMENT * block.dim:
        raise InputError(
            f"{label} draws from one distribution, and its log_prob describes another, or an improper one. "
            "Make the two agree."
        )
    if abs(log_total) < _UNNORMALIZED:
        return block
    return dataclasses.replace(block, log_prob=lambda theta: block.log_prob(theta) - log_total)
