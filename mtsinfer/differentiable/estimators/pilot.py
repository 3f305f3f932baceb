"""Choosing the pivot and the estimator, or refusing the model."""

from contextlib import suppress

import torch
from torch import Tensor

from mtsinfer.approximation.newton import inside
from mtsinfer.approximation.projections import Box
from mtsinfer.differentiable.estimators import conditions
from mtsinfer.differentiable.estimators.batch import Sample
from mtsinfer.differentiable.estimators.combining import FEWEST_MEMBERS, combination
from mtsinfer.differentiable.estimators.conditional import Conditional
from mtsinfer.differentiable.estimators.glr import Glr
from mtsinfer.differentiable.estimators.model import NEURAL, CheckedModel
from mtsinfer.differentiable.estimators.pivot import Combination, Coordinate
from mtsinfer.differentiable.estimators.precision import HALFWAY
from mtsinfer.errors import InputError

Estimator = Conditional | Glr

# Each latent is followed from this many draws.
_SURVEY_DRAWS = 48
# Only so many, those that spread the output most, are measured.
_MOST_CANDIDATES = 4
# An affine pivot needs no root finding, so it is preferred unless another is this much more efficient.
_AFFINE_BONUS = 1.5
# A latent with fewer distinct values than this share of its draws is discrete.
_DISTINCT = 0.8
# So many evenly spread draws give a combination's direction to a few percent.
_DIRECTION_DRAWS = 64
# The survey moves θ by about this share, which breaks a coincidence and leaves the model as it is.
_JITTER = 1e-3
# More draws would make a pivot's efficiency, or a fault in its gradient, no clearer.
_MOST_CHECK_DRAWS = 512
# The boundary terms are integrated on a fine grid, and so from few draws.
_BOUNDARY_DRAWS = 16
# A refusal names the faults of so many latents.
_MOST_FAULTS = 6


class Pilot:
    """Tries the latent coordinates, and their combination, as pivots at one θ.

    ``candidates`` are the monotone ones, the least noisy first.

    ``efficiency`` holds, by pivot, the share of the draws that count for a typical observation.

    Args:
        pivot: the only coordinate to try.
        count: how many draws each check may spend.
    """

    def __init__(
        self, model: CheckedModel, theta: Tensor, box: Box, sample: Sample, pivot: int | None, count: int
    ) -> None:
        if pivot is not None and pivot >= model.size:
            raise InputError(f"pivot={pivot} is too large: the latents are numbered 0 to {model.size - 1}.")
        self._model = model
        self._theta = theta
        self._box = box
        self._sample = sample
        self._count = count
        self._faults: dict[int, str] = {}
        self._x = model.sample(theta[None], _SURVEY_DRAWS)[0]
        # A model may be affine at one θ by coincidence, as x^θ is at θ = 1.
        jitter = _JITTER * (theta.abs() + _JITTER) * torch.randn(_SURVEY_DRAWS, len(theta)).to(theta)
        thetas = inside(box, theta, jitter, HALFWAY)
        context = self._contexts(_SURVEY_DRAWS)
        usable = []
        latent = model.latent(thetas[0])
        for index in range(model.size) if pivot is None else [pivot]:
            if len(self._x[:, index].unique()) < _DISTINCT * _SURVEY_DRAWS:
                self._faults[index] = "it is discrete"
                continue
            coordinate = Coordinate.from_draws(index, self._x[:, index], *latent.bounds(index))
            found = conditions.survey(model, coordinate, self._x, thetas, context)
            if isinstance(found, str):
                self._faults[index] = found
            else:
                usable.append(found)
        if not usable:
            raise self._refusal()
        widest = sorted(usable, key=lambda found: -found[1])[:_MOST_CANDIDATES]
        candidates = [Conditional(model, found) for found, _ in widest]
        if combined := self._combined([found for found, _ in usable], thetas):
            candidates.append(Conditional(model, combined))
        self.efficiency = {each.pivot.name: self._efficiency(each) for each in candidates}
        self.candidates = sorted(
            candidates,
            key=lambda each: -self.efficiency[each.pivot.name] * (_AFFINE_BONUS if each.pivot.affine else 1),
        )

    def choose(self, estimator: str) -> tuple[Conditional, Estimator]:
        """The best pivot that passes every check, as a conditional estimator and as the kind asked for.

        "auto" takes the conditional one, GLR's conditional expectation, wherever it can be normalized.
        """
        for conditional in self.candidates:
            found = self._checked(conditional, estimator)
            if not isinstance(found, str):
                return conditional, found
            if isinstance(conditional.pivot, Coordinate):
                self._faults[conditional.pivot.index] = found
        raise self._refusal()

    def _combined(self, monotone: list[Coordinate], nearby: Tensor) -> Combination | None:
        model = self._model
        theta = self._theta
        box = self._box
        # A ruler cannot follow a bound that moves with θ.
        latent = model.latent(nearby[1])
        fixed = [each for each in monotone if latent.bounds(each.index) == (each.lower, each.upper)]
        if len(fixed) < FEWEST_MEMBERS:
            return None
        x = model.draw(theta[None], _DIRECTION_DRAWS, shared=False, plain=tuple(range(model.size)))[0][0]
        # The pivot must also serve at a second maximum, which most often differs by a sign.
        thetas = torch.cat([theta[None], sign_changes(theta, box)])
        with suppress(InputError):
            if combined := combination(model, fixed, x, thetas, self._contexts(len(x))):
                found = conditions.survey(model, combined, self._x, nearby, self._contexts(_SURVEY_DRAWS))
                return None if isinstance(found, str) else found[0]
        return None

    def _checked(self, conditional: Conditional, estimator: str) -> Estimator | str:
        theta = self._theta
        count = min(self._count, _MOST_CHECK_DRAWS)
        if fault := conditions.gradient_fault(conditional, theta, self._box, self._contexts(count), count):
            return fault
        unnormalized = conditions.marginal_fault(conditional, self._x, theta)
        if unnormalized is None:
            if fault := conditions.distribution_fault(conditional, theta, self._contexts(1), self._count):
                return fault
            if estimator != "glr":
                return conditional
        elif estimator == "conditional" or isinstance(conditional.pivot, Combination):
            return unnormalized
        glr = Glr(self._model, conditional.pivot)
        fault = conditions.boundary_fault(
            glr, self._x[:_BOUNDARY_DRAWS], theta, self._contexts(_BOUNDARY_DRAWS)
        )
        return glr if fault is None else ", and ".join(filter(None, [unnormalized, fault]))

    def _efficiency(self, estimator: Conditional) -> float:
        if estimator.exact:
            return 1.0
        count = min(self._count // 2, _MOST_CHECK_DRAWS)
        batch = estimator.batch(self._theta[None], self._sample, count, gradient=False)
        concentration = (batch.square / batch.density.square()).nan_to_num(1.0)[0]
        return self._sample.total / float(count * concentration @ self._sample.weights)

    def _contexts(self, count: int) -> Tensor | None:
        context = self._sample.context
        return None if context is None else context[0, torch.linspace(context.shape[1] - 1, 0, count).long()]

    def _refusal(self) -> InputError:
        outputs = self._model.output(self._x.unbind(-1), self._theta[None], self._contexts(1))
        if len(outputs.unique()) < len(outputs) and outputs.isfinite().all():
            return InputError(
                f"The model's output is discrete, or repeats a value, so that it has no density. {NEURAL}"
            )
        causes = "; ".join(
            f"x[..., {index}]: {fault}" for index, fault in sorted(self._faults.items())[:_MOST_FAULTS]
        )
        place = ", ".join(f"{value:.4g}" for value in self._theta.tolist())
        return InputError(
            f"No latent can serve as the pivot of an unbiased estimator at theta=({place}). {causes}. "
            f"{NEURAL}"
        )


def sign_changes(theta: Tensor, box: Box) -> Tensor:
    """θ with one sign changed, in each way that the box allows."""
    flips = theta * (1 - 2 * torch.eye(len(theta)).to(theta))
    return flips[((flips > box.lower) & (flips < box.upper)).all(-1)]
