"""Is the observation something that the simulator can produce?"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special, stats
from torch import Tensor

from mtsinfer.data.dataset import LEAST_STEPS, Dataset, Grid
from mtsinfer.diagnostics.dependence import series_statistics
from mtsinfer.diagnostics.fields import field_statistics
from mtsinfer.diagnostics.tails import upper_tail
from mtsinfer.diagnostics.verdicts import Check

NAME = "misspecification"
MEASURE = "predictive tail probability"
# Where this check has failed, others say this in place of asking for more runs.
MODEL_FIRST = "A model that does not fit can cause this, so see to that first."
LEVEL = 0.02
_LEAST_DRAWS, _LEAST_FOR_DISTRIBUTION = 8, 5

# Dependence on the context is tested for this many of its columns.
_MOST_CONDITIONS = 10

# A test's probability, and the names of what it is about.
Test = tuple[float, tuple[str, ...]]


def check_outputs(
    data: Dataset,
    predictive: Tensor,
    context: Tensor | None = None,
    prior_predictive: Tensor | None = None,
    series: bool = False,
    grid: Grid | None = None,
) -> Check:
    """Compare the data with outputs ``(n, k)`` simulated at the answer under ``context``, and at the prior.

    A posterior bends towards an impossible observation, which is why the prior's outputs are asked too. The
    value is the smallest tail probability, times the number of tests of its kind and the number of kinds.
    A ``series`` is compared by statistics of its whole course, and a field with this ``grid`` by those of
    its whole map.
    """
    if len(predictive) < _LEAST_DRAWS:
        return Check(
            NAME, MEASURE, None, "skipped", "Too few runs succeeded near the posterior to compare with."
        )
    observed, draws, names = data.values.double().numpy(), predictive.double().numpy(), data.names
    kinds = []
    if grid is not None or series or data.steps >= LEAST_STEPS:
        statistics = (
            series_statistics(observed, draws, names, data.channels)
            if grid is None
            else field_statistics(observed, draws, names, grid)
        )
        kinds.append(list(_extremes(*statistics)))
        if len(observed) >= _LEAST_FOR_DISTRIBUTION:
            kinds.append(list(_distributions(*statistics, neighbours=0)))
    if not series:
        kinds += _by_column(observed, draws, names, prior_predictive)
    if (
        not series
        and data.context is not None
        and context is not None
        and len(observed) >= _LEAST_FOR_DISTRIBUTION
    ):
        conditions = np.concatenate([data.context.numpy(), context.numpy()])[:, :_MOST_CONDITIONS]
        labels = data.context_names or ["the context"] * conditions.shape[1]
        kinds.append(list(_dependence(observed, draws, names, conditions, labels)))
    tests = sorted((chance * len(kind) * len(kinds), about) for kind in kinds for chance, about in kind)
    value = min(1.0, tests[0][0])
    if value >= LEVEL:
        return Check(
            NAME, MEASURE, value, "pass", "The simulator can produce outputs like the observed ones."
        )
    misfits = list(dict.fromkeys(name for chance, about in tests if chance < LEVEL for name in about))
    listed = ", ".join(misfits[:8]) + (f" and {len(misfits) - 8} more" if len(misfits) > 8 else "")
    advice = (
        f"The simulator does not reproduce {listed}: check the data's units, the model and the prior's range."
    )
    return Check(NAME, MEASURE, value, "fail", advice)


def _by_column(
    observed: np.ndarray, draws: np.ndarray, names: Sequence[str], prior_predictive: Tensor | None
) -> Iterator[list[Test]]:
    yield list(_extremes(observed, draws, names))
    whole = np.isfinite(observed).all(0)
    if len(observed) >= _LEAST_FOR_DISTRIBUTION:
        yield list(_distributions(observed, draws, names, neighbours=5))
    elif 1 < whole.sum() <= len(draws) / 5:
        residuals = _given_the_others(observed[:, whole], draws[:, whole])
        yield list(_extremes(*residuals, np.array(names)[whole].tolist()))
    if prior_predictive is not None and len(prior_predictive) >= _LEAST_DRAWS:
        ordered, counts = np.sort(observed, 0), np.isfinite(observed).sum(0)
        middle = np.take_along_axis(ordered, (counts[None] - 1) // 2, 0)
        yield list(_extremes(middle, prior_predictive.double().numpy(), names))


def _extremes(data: np.ndarray, draws: np.ndarray, names: Sequence[str]) -> Iterator[Test]:
    for column, sample, name in zip(data.T, draws.T, names, strict=True):
        values, sample = column[np.isfinite(column)], sample[np.isfinite(sample)]
        if len(values) and len(sample):
            chance = min(upper_tail(sample, values.max()), upper_tail(-sample, -values.min()))
            yield 2 * len(values) * chance, (name,)


def _given_the_others(data: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's residual from a regression on the rest, in which one odd step of a series stands out."""
    both = np.concatenate([data, draws]) - np.median(draws, 0)
    both = both / np.maximum(np.abs(both).max(0), 1e-300)
    both = (both - both.mean(0)) / np.maximum(both.std(0), 1e-300)
    precision = np.linalg.inv(both.T @ both / len(both) + 1e-6 * np.eye(both.shape[1]))
    residuals = both @ precision / precision.diagonal()
    # An observation pulls the regression towards itself no more than a draw does; this undoes both.
    leverage = (both @ precision * both).sum(1, keepdims=True) - residuals**2 * precision.diagonal() + 1
    residuals = residuals / np.sqrt(np.maximum(1 - leverage / len(both), 1e-6))
    return residuals[: len(data)], residuals[len(data) :]


def _distributions(
    data: np.ndarray, draws: np.ndarray, names: Sequence[str], neighbours: int
) -> Iterator[Test]:
    """Rank tests of each column's place, spread and shape, and of the dependence between nearby columns."""
    scores, count = _normal_scores(np.concatenate([data, draws])), len(data)
    for column, (own, name) in enumerate(zip(scores.T, names, strict=True)):
        yield _differs(own, count), (name,)
        yield _differs(np.abs(own), count), (name,)
        first, second = (part[np.isfinite(part)] for part in (own[:count], own[count:]))
        if min(len(first), len(second)) >= _LEAST_FOR_DISTRIBUTION:
            yield float(stats.ks_2samp(first, second, method="asymp").pvalue), (name,)
        for other in range(max(column - neighbours, 0), column):
            yield _differs(own * scores[:, other], count), (names[other], name)


def _dependence(
    data: np.ndarray, draws: np.ndarray, names: Sequence[str], context: np.ndarray, labels: Sequence[str]
) -> Iterator[Test]:
    """Rank tests of how each output's place and spread change along each condition, straight or curved."""
    outputs = _normal_scores(np.concatenate([data, draws]))
    for condition, label in zip(_normal_scores(context).T, labels, strict=False):
        for own, name in zip(outputs.T, names, strict=True):
            for left in (condition, np.abs(condition) - np.abs(condition).mean()):
                for right in (own, np.abs(own) - np.nanmean(np.abs(own[len(data) :]))):
                    yield _differs(left * right, len(data)), (f"how {name} depends on {label}",)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(values, axis=0, nan_policy="omit")
    return special.ndtri(ranks / (np.isfinite(values).sum(0) + 1))


def _differs(statistic: np.ndarray, count: int) -> float:
    """The chance that the first ``count`` values stand as far from the others by accident."""
    known = np.isfinite(statistic)
    statistic, count = statistic[known], int(known[:count].sum())
    if not 0 < count < len(statistic) or np.ptp(statistic) == 0:
        return 1.0
    ranks = _normal_scores(statistic)
    spread = ranks.std(ddof=1) * np.sqrt(1 / count - 1 / len(ranks))
    return float(2 * special.ndtr(-abs(ranks[:count].mean() - ranks.mean()) / spread))
