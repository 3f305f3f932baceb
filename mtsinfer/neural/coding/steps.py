"""The covariates of a series' steps: their time, gaps, context, earlier steps and the runs' common course."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.neural.coding.history import LAGS, History
from mtsinfer.neural.coding.profile import fit_profile, recent
from mtsinfer.neural.coding.scaling import Scaling

# The history and the whitening are fitted to about this many values, from at least _LEAST_RUNS runs.
_FITTED_VALUES, _LEAST_RUNS = 100_000, 64
# A step is unlike the data where the one before lies this many half-ranges from their middle. Such steps,
# of runs that explode for example, say little about the data. At least _LEAST_ALIKE of all count as alike.
_UNLIKE, _LEAST_ALIKE = 2.0, 0.3
# Combinations of covariates that vary less than this are not magnified further.
_RIDGE = 1e-8
# Longer gaps than this count alike, as little is remembered across them.
_LONGEST_GAP = 8.0


@dataclass(frozen=True)
class StepCoding:
    """Time comes first in every tensor here: scores are ``(T, n, m)``, and covariates ``(T, n, d + f)``.

    Attributes:
        linear: the profile's covariates that are linear in (1, θ), and ``fixed`` the others.
        middle: of the data's scores in each channel. Steps within ``reach`` of it are alike.
        whitening: leaves θ alone, and of each centred covariate only what the earlier ones do not say. A
            small difference, such as that between a time and the one before, is then as plain as a large one.
    """

    linear: Tensor
    fixed: Tensor
    middle: Tensor
    reach: Tensor
    context: Scaling | None
    history: History
    center: Tensor
    whitening: Tensor

    @classmethod
    def fit(
        cls, theta: Tensor, scores: Tensor, context: Tensor | None, observed: Tensor, seen: Tensor
    ) -> Self:
        """From runs near the posterior, with their scaled ``theta``, and the ``observed`` scores."""
        profile, steps = fit_profile(theta, scores.transpose(0, 1)), len(scores)
        low = observed.where(seen, math.inf).amin((0, 1))
        high = observed.where(seen, -math.inf).amax((0, 1))
        middle, reach = (low + high).nan_to_num() / 2, (high - low).clamp(min=0.5) / 2
        some = torch.randperm(len(theta))[: max(_FITTED_VALUES // scores[:, 0].numel(), _LEAST_RUNS)]
        theta, scores, context = theta[some], scores[:, some], None if context is None else context[some]
        distances = _distances(scores, middle, reach)
        unlike = max(_UNLIKE, float(distances.flatten()[::7].quantile(_LEAST_ALIKE)))
        scaling = None if context is None else Scaling.fit(_by_step(context, steps).flatten(0, 1))
        history, blank = History.fit(scores, distances <= unlike), torch.empty(0)
        coding = cls(*profile, middle, unlike * reach, scaling, history, blank, blank)
        seen = seen[:, torch.arange(len(theta)) % seen.shape[1]]
        raw = coding._raw(theta, context, gap_covariates(seen), history(scores, seen))
        center, whitening = _whitening(raw[distances <= unlike], theta.shape[1])
        return dataclasses.replace(coding, center=center, whitening=whitening)

    def __call__(self, theta: Tensor, context: Tensor | None, gaps: Tensor, lagged: Tensor) -> Tensor:
        return (self._raw(theta, context, gaps, lagged) - self.center) @ self.whitening

    @property
    def unshown(self) -> int:
        """How many of the last covariates only the baseline gets. Each more for the network adds noise."""
        return (len(self.history.lags) - 1) * len(self.middle) + self._course_parts[1]

    def slopes(self) -> Tensor:
        """``(T, d, d + f)``: the covariates are linear in θ."""
        (now, rest), dim, end = self._course_parts, self.linear.shape[2] - 1, self._lags_end
        start = end - len(self.lag_slopes()) - now
        course = torch.cat([self.whitening[start : start + now], self.whitening[end : end + rest]])
        return self.whitening[:dim] + self.linear[..., 1:].mT @ course

    def lag_slopes(self) -> Tensor:
        """``(lags · m, d + f)``: and they are linear in the earlier steps."""
        return self.whitening[: self._lags_end][-len(self.history.lags) * len(self.middle) :]

    def alike(self, scores: Tensor, seen: Tensor) -> Tensor:
        """``(T, n)``: whether the step before each step lies near the data's range."""
        return _distances(scores.where(seen, self.middle), self.middle, self.reach) <= 1

    def _raw(self, theta: Tensor, context: Tensor | None, gaps: Tensor, lagged: Tensor) -> Tensor:
        theta, (steps, count, _) = theta.float(), lagged.shape
        parts = [theta, self.fixed[:, None], gaps]
        if gaps.shape[-1]:
            # Across a gap of g steps, a change of the memory φ acts about g times as strongly as over one.
            channels = len(self.middle)
            parts.append(gaps[..., -channels:].expm1().clamp(max=_LONGEST_GAP) * lagged[..., :channels])
        if context is not None and self.context is not None:
            inputs = self.context(_by_step(context, steps)).float()
            parts.append(inputs[:, 0] if inputs.shape[1] == 1 else recent(inputs.mT).permute(2, 0, 1))
        now, rest = (functional.pad(theta, (1, 0), value=1.0) @ self.linear.mT).split(self._course_parts, -1)
        return torch.cat([*(part.expand(steps, count, -1) for part in parts), now, lagged, rest], -1)

    @property
    def _course_parts(self) -> list[int]:
        """How many of the profile's covariates are of the step itself, and how many of earlier ones."""
        now = min(len(self.middle), self.linear.shape[1])
        return [now, self.linear.shape[1] - now]

    @property
    def _lags_end(self) -> int:
        return len(self.center) - self._course_parts[1]


def gap_covariates(seen: Tensor) -> Tensor:
    """``(T, n, g)``: which cells of a step and of those before are missing, and since when."""
    if seen.all():
        return torch.empty(*seen.shape[:2], 0)
    steps, time = len(seen), torch.arange(len(seen))[:, None, None]
    waited = time - torch.where(seen, time, -1).cummax(0).values
    padded = functional.pad(~seen, (0, 0, 0, 0, LAGS, 0))
    lags = [padded[lag : lag + steps] for lag in range(LAGS + 1)]
    return torch.cat([*lags, functional.pad(waited, (0, 0, 0, 0, 1, 0))[:steps].log1p()], -1).float()


def _by_step(context: Tensor, steps: int) -> Tensor:
    """``(n, T, q)`` where the context has q values for each step, and otherwise ``(n, 1, c)``."""
    steps = 1 if context.shape[1] % steps else steps
    return context.reshape(len(context), steps, context.shape[1] // steps)


def _distances(scores: Tensor, middle: Tensor, reach: Tensor) -> Tensor:
    return functional.pad(((scores[:-1] - middle).abs() / reach).amax(-1), (0, 0, 1, 0))


def _whitening(context: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    center, values = context.mean(0), context.double()
    spread = values.std(0).clamp(min=1e-2)
    correlations = ((values - center) / spread).T.cov()
    factor = torch.linalg.cholesky(correlations + _RIDGE * torch.eye(len(spread)))
    whitening = torch.linalg.inv(factor).T / spread[:, None]
    center[:dim], whitening[:, :dim] = 0.0, torch.eye(len(spread), dim)
    return center, whitening.float()
