"""Is the observation something that the simulator can produce?"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats
from torch import Tensor

from mtsinfer.diagnostics.tails import upper_tail
from mtsinfer.diagnostics.verdicts import Check

_NAME, _MEASURE = "misspecification", "predictive tail probability"
_LEVEL = 0.02
_LEAST_DRAWS, _LEAST_FOR_DISTRIBUTION = 8, 5

# A test's probability, and the columns that it is about.
Test = tuple[float, tuple[int, ...]]


def check_outputs(
    observed: Tensor, predictive: Tensor, names: Sequence[str], prior_predictive: Tensor | None = None
) -> Check:
    """Compare ``observed`` ``(T, k)`` with outputs ``(n, k)`` simulated at the answer, and at the prior.

    A posterior bends towards an impossible observation, which is why the prior's outputs are asked too. The
    value is the smallest tail probability, times the number of tests of its kind and the number of kinds.
    """
    if len(predictive) < _LEAST_DRAWS:
        return Check(
            _NAME, _MEASURE, None, "skipped", "Too few runs succeeded near the posterior to compare with."
        )
    data, draws = observed.double().numpy(), predictive.double().numpy()
    kinds = [list(_extremes(data, draws))]
    if len(data) >= _LEAST_FOR_DISTRIBUTION:
        kinds.append(list(_distributions(data, draws)))
    elif 1 < data.shape[1] <= len(draws) / 5:
        kinds.append(list(_extremes(*_given_the_others(data, draws))))
    if prior_predictive is not None and len(prior_predictive) >= _LEAST_DRAWS:
        middle = np.quantile(data, 0.5, axis=0, method="lower")[None]
        kinds.append(list(_extremes(middle, prior_predictive.double().numpy())))
    tests = sorted((chance * len(kind) * len(kinds), columns) for kind in kinds for chance, columns in kind)
    value = min(1.0, tests[0][0])
    if value >= _LEVEL:
        return Check(
            _NAME, _MEASURE, value, "pass", "The simulator can produce outputs like the observed ones."
        )
    misfits = list(
        dict.fromkeys(names[column] for chance, columns in tests if chance < _LEVEL for column in columns)
    )
    listed = ", ".join(misfits[:8]) + (f" and {len(misfits) - 8} more" if len(misfits) > 8 else "")
    advice = (
        f"The simulator does not reproduce {listed}: check the data's units, the model and the prior's range."
    )
    return Check(_NAME, _MEASURE, value, "fail", advice)


def _extremes(data: np.ndarray, draws: np.ndarray) -> Iterator[Test]:
    for column, (values, sample) in enumerate(zip(data.T, draws.T, strict=True)):
        chance = min(upper_tail(sample, values.max()), upper_tail(-sample, -values.min()))
        yield 2 * len(values) * chance, (column,)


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


def _distributions(data: np.ndarray, draws: np.ndarray) -> Iterator[Test]:
    """Rank tests of each column's place, spread and shape, and of the dependence between nearby columns."""
    both = np.concatenate([data, draws])
    scores = stats.norm.ppf(stats.rankdata(both, axis=0) / (len(both) + 1))
    count = len(data)

    def differs(statistic: np.ndarray) -> float:
        if np.ptp(statistic) == 0:
            return 1.0
        ranks = stats.norm.ppf(stats.rankdata(statistic) / (len(both) + 1))
        spread = ranks.std(ddof=1) * np.sqrt(1 / count - 1 / len(both))
        return float(2 * stats.norm.sf(abs(ranks[:count].mean() - ranks.mean()) / spread))

    for column, own in enumerate(scores.T):
        yield differs(own), (column,)
        yield differs(np.abs(own)), (column,)
        yield float(stats.ks_2samp(own[:count], own[count:], method="asymp").pvalue), (column,)
        for other in range(max(column - 5, 0), column):
            yield differs(own * scores[:, other]), (other, column)
