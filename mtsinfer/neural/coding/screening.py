"""Tests of dependence: which outputs say nothing about θ, and whether they are independent given θ."""

import torch
from scipy import stats
from torch import Tensor

from mtsinfer.neural.state import Runs

# Leaving outputs out is worth its risk only among this many, and where at least _LEAST_SHARE of them go.
_LEAST_OUTPUTS, _MOST_OUTPUTS, _LEAST_SHARE = 16, 500, 0.5
_LEAST_RUNS, _MOST_RUNS = 100, 4000
# The chance that a test keeps any idle output by accident, and with it all that are correlated with that one.
_LEVEL = 0.001
# Many faint effects may add up. Their sum must lie within _TOGETHER standard deviations of _SHIFTS by chance.
_SHIFTS, _TOGETHER = 20, 4.0
# In standard deviations: one wild run must not make a correlation.
_LARGEST_NOISE = 4.0
# A missed effect on the spread loses what it says about θ, so a false alarm is allowed this often.
_SPREAD_LEVEL = 0.02


def idle_outputs(runs: Runs) -> Tensor:
    """Marks the outputs whose level, spread and correlations show no effect of θ or the context.

    An output that is correlated with a useful one stays, since it tells that one's noise.
    """
    width = runs.outputs.shape[1]
    none = torch.zeros(width, dtype=torch.bool)
    if runs.succeeded.sum() < _LEAST_RUNS or not _LEAST_OUTPUTS <= width <= _MOST_OUTPUTS:
        return none
    runs = runs[runs.succeeded]
    runs = runs[:: 1 + len(runs) // _MOST_RUNS]
    causes = _causes(runs)
    basis, outputs = torch.linalg.qr(causes).Q, _scores(runs.outputs)
    views = torch.stack([outputs, _standardized(outputs.abs()), _standardized(outputs * outputs.roll(1, 1))])

    def effects(shift: int) -> Tensor:
        return (basis.roll(shift, 0).T @ views).square().sum((0, 1))

    idle = effects(0) < stats.chi2.isf(_LEVEL / width, len(views) * basis.shape[1])
    if idle.double().mean() < _LEAST_SHARE:
        return none
    idle &= ~_steered(outputs, causes).any(0)
    correlated = _steered(outputs, torch.ones_like(causes[:, :1]))
    while (tied := idle & correlated[~idle].any(0)).any():
        idle &= ~tied
    chance = torch.stack([effects(shift)[idle].sum() for shift in range(1, _SHIFTS + 1)])
    faint = effects(0)[idle].sum() > chance.mean() + _TOGETHER * chance.std()
    # A rare event shows no effect in few runs, and yet says much where it is observed.
    idle &= (runs.outputs != runs.outputs.median(0).values).double().mean(0) > 0.25
    return none if faint or idle.all() or idle.double().mean() < _LEAST_SHARE else idle


def dependence(noise: Tensor, runs: Runs) -> float:
    """In nats for each run: what is lost by taking the columns of ``noise`` for independent and symmetric.

    It is infinite where θ steers a correlation, which then says something about θ.
    """
    noise = _standardized(noise.nan_to_num().clamp(-_LARGEST_NOISE, _LARGEST_NOISE).float())
    if _steered(noise, _causes(runs)).any():
        return torch.inf
    views = torch.cat([noise, _standardized(noise.abs())], -1)
    pairs = (views.T @ views / len(views)).triu(1)
    return float(pairs.square().sum() - pairs.count_nonzero() / len(views)) / 2


def spread_is_steered(noise: Tensor, runs: Runs) -> bool:
    """Whether θ changes the size of any column of ``noise``."""
    basis = torch.linalg.qr(_causes(runs)).Q
    effects = basis.T @ _scores(noise.abs())
    return bool(effects.square().sum() > stats.chi2.isf(_SPREAD_LEVEL, effects.numel()))


def _causes(runs: Runs) -> Tensor:
    causes = _scores(runs.theta if runs.context is None else torch.cat([runs.theta, runs.context], -1))
    causes = torch.cat([causes, _standardized(causes.abs())], -1)
    return causes[:, causes.any(0)]


def _steered(outputs: Tensor, causes: Tensor) -> Tensor:
    """``(k, k)``: whether the product of two outputs goes with any of the ``causes``."""
    related, squares = torch.zeros(2 * outputs.shape[1:], dtype=torch.bool), outputs.square()
    least = stats.norm.isf(_LEVEL / related.numel() / causes.shape[1])
    for cause in causes.T:
        weighted = outputs * cause[:, None]
        related |= (weighted.T @ outputs).abs() > least * (weighted.square().T @ squares).sqrt()
    return related.fill_diagonal_(False)


def _scores(values: Tensor) -> Tensor:
    ranks = torch.from_numpy(stats.rankdata(values.numpy(), axis=0))
    return _standardized(torch.special.ndtri(ranks / (len(values) + 1))).float()


def _standardized(values: Tensor) -> Tensor:
    spread = values.std(0)
    return (values - values.mean(0)) / spread.where(spread > 1e-6, torch.inf)
