"""Choosing the pivot and the estimator, or refusing the model."""

import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.recursions.newton import inside
from mtsinfer.recursions.projections import Box
from mtsinfer.scores import conditions
from mtsinfer.scores.batch import Sample
from mtsinfer.scores.conditional import Conditional
from mtsinfer.scores.glr import Glr
from mtsinfer.scores.model import NEURAL, CheckedModel

Estimator = Conditional | Glr

_SURVEY_DRAWS = 48
_MOST_CANDIDATES = 4


class Pilot:
    """Tries the latent coordinates as pivots at one θ. ``candidates`` are the monotone ones, the least noisy first.

    Args:
        pivot: the only coordinate to try.
        count: how many draws each check may spend.
    """

    def __init__(
        self, model: CheckedModel, theta: Tensor, box: Box, sample: Sample, pivot: int | None, count: int
    ) -> None:
        if pivot is not None and pivot >= model.size:
            raise InputError(f"pivot={pivot} is too large: the latents are numbered 0 to {model.size - 1}.")
        self._model, self._theta, self._box, self._sample, self._count = model, theta, box, sample, count
        self._faults: dict[int, str] = {}
        self._x = model.sample(theta[None], _SURVEY_DRAWS)[0]
        # A model may be affine at one θ by coincidence, as x^θ is at θ = 1.
        thetas = inside(
            box, theta, 1e-3 * (theta.abs() + 1e-3) * torch.randn(_SURVEY_DRAWS, len(theta)).to(theta), 0.5
        )
        context, usable = self._contexts(_SURVEY_DRAWS), []
        for index in range(model.size) if pivot is None else [pivot]:
            found = conditions.survey(model, index, self._x, thetas, context)
            if isinstance(found, str):
                self._faults[index] = found
            else:
                usable.append(found)
        if not usable:
            raise self._refusal()
        widest = sorted(usable, key=lambda found: -found[1])[:_MOST_CANDIDATES]
        self.candidates = [Conditional(model, found) for found, _ in widest]
        if len(self.candidates) > 1:
            self.candidates.sort(key=self._noise)

    def choose(self, estimator: str) -> tuple[Conditional, Estimator]:
        """The best pivot that passes every check, as a conditional estimator and as the kind that was asked for.

        "auto" takes the conditional one, GLR's conditional expectation, wherever its density can be normalized.
        """
        theta, count = self._theta, min(self._count, 512)
        for conditional in self.candidates:
            fault = conditions.gradient_fault(conditional, theta, self._box, self._contexts(count), count)
            if fault is None:
                fault = conditions.marginal_fault(conditional, self._x, theta)
                if fault is None:
                    fault = conditions.distribution_fault(
                        conditional, theta, self._sample_context(), self._count
                    )
                    if fault is None and estimator != "glr":
                        return conditional, conditional
                    tries_glr = fault is None
                else:
                    tries_glr = estimator != "conditional"
                if tries_glr:
                    glr = Glr(self._model, conditional.pivot)
                    boundary = conditions.boundary_fault(glr, self._x[:16], theta, self._contexts(16))
                    if boundary is None:
                        return conditional, glr
                    fault = boundary if fault is None else f"{fault}, and {boundary}"
            self._faults[conditional.pivot.index] = str(fault)
        raise self._refusal()

    def _noise(self, estimator: Conditional) -> float:
        """The mean over the observations of the share of one draw in their densities, weighed by the cost."""
        batch = estimator.batch(self._theta[None], self._sample, min(self._count // 2, 256), gradient=False)
        concentration = (batch.square / batch.density.square()).nan_to_num(1.0)
        return float(concentration.mean()) * (1.0 if estimator.pivot.affine else 1.5)

    def _sample_context(self) -> Tensor | None:
        return None if self._sample.context is None else self._sample.context[0]

    def _contexts(self, count: int) -> Tensor | None:
        context = self._sample_context()
        return None if context is None else context[torch.linspace(0, len(context) - 1, count).long()]

    def _refusal(self) -> InputError:
        outputs = self._model.output(
            self._x.unbind(-1),
            self._theta[None],
            None if self._sample.context is None else self._sample.context[0, -1:],
        )
        if len(outputs.unique()) < len(outputs) and outputs.isfinite().all():
            return InputError(
                f"The model's output is discrete, or repeats a value, so that it has no density. {NEURAL}"
            )
        causes = "; ".join(f"x[..., {index}]: {fault}" for index, fault in sorted(self._faults.items())[:6])
        place = ", ".join(f"{value:.4g}" for value in self._theta.tolist())
        return InputError(
            f"No latent can serve as the pivot of an unbiased estimator at theta=({place}). {causes}. {NEURAL}"
        )
