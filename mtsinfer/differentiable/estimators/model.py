"""A user's LatentModel behind one interface, with a count of the latent draws that were spent."""

import math
from contextlib import AbstractContextManager, suppress
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from mtsinfer.differentiable.estimators.latents import Columns, Factored, Joint, RowWise, as_latent, stacked
from mtsinfer.differentiable.estimators.points import normal_scores, stretch
from mtsinfer.differentiable.estimators.precision import unchecked
from mtsinfer.differentiable.estimators.quantiles import RESOLVED
from mtsinfer.errors import InputError

NEURAL = 'The neural method needs none of this: fit_posterior(..., method="neural").'
# The probes' θ form a batch of this shape. Each axis has another length, so that a wrong index shows.
_PROBE_AXES = (3, 2)
PROBES = math.prod(_PROBE_AXES)
_PROBE_DRAWS = 4
# The normal score of the draw at which densities are compared: off the centre, where a scale has no effect.
_PROBE_SCORE = 0.3
# Two ways of calling a model agree if they differ by no more than this share.
_ROUNDING = 1e-9


class CheckedModel:
    """Calls a model's two methods in float64, in the fastest way that the probes found to be right."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._batched = self._broadcasts = self._invertible = self._widens = True
        self._bare_axis = self.latent_varies = False
        self.size = 0
        self.spent = 0

    def guarded(self) -> AbstractContextManager[None]:
        return unchecked(self._widens)

    def call(self, method: str, *arguments: Tensor) -> Any:
        try:
            with self.guarded():
                return getattr(self._model, method)(*arguments)
        except NotImplementedError as error:
            raise InputError(f"The model's {method} is not implemented. Write latent and output.") from error
        except (torch.linalg.LinAlgError, ValueError) as error:
            raise InputError(
                f"The model's {method} raised {type(error).__name__}: {error}. "
                "Check that the bounds or the prior "
                "have one entry for each parameter, and allow only values at which the model is defined."
            ) from error

    def latent(self, theta: Tensor) -> Factored | Joint | RowWise:
        """The latent distribution at θ ``(..., d)``. Use it under :meth:`guarded`."""
        with self.guarded():
            return self._single(theta) if self._batched else RowWise(self._single, theta, self.size)

    def output(self, x: Columns, theta: Tensor, context: Tensor | None) -> Tensor:
        arguments = [stacked(x), theta, *([] if context is None else [context])]
        if not self._broadcasts:
            shape = torch.broadcast_shapes(*(argument.shape[:-1] for argument in arguments))
            arguments = [argument.expand(*shape, -1).reshape(shape.numel(), -1) for argument in arguments]
            return self.call("output", *arguments).reshape(shape).double()
        return self.call("output", *arguments).double()

    def log_prob(self, x: Columns, theta: Tensor, without: int | None = None) -> Tensor:
        with self.guarded():
            return self.latent(theta).log_prob(x, without)

    def sample(self, theta: Tensor, count: int) -> Tensor:
        """``(P, count, n)`` independent draws from the model's own sampler, for θ ``(P, d)``."""
        with unchecked(widen=True), torch.no_grad():
            x = self.latent(theta[:, None]).sample(len(theta), count)
        self.spent += len(theta) * count
        return x

    def draw(
        self, theta: Tensor, count: int, shared: bool, plain: tuple[int, ...] = ()
    ) -> tuple[Tensor, Tensor]:
        """Evenly spread draws ``(P, count, n)`` and their log weights.

        All coordinates but the ``plain`` ones are stretched. ``shared`` gives each θ the same random numbers.
        """
        if not self._invertible:
            x = self._sample_alike(theta, count) if shared else self.sample(theta, count)
            return x, x.new_zeros(())
        # A net is most even in its first coordinates, so those go to the ones that are integrated over.
        order = [j for j in range(self.size) if j not in plain]
        scores = normal_scores(1 if shared else len(theta), count, self.size).to(theta)
        far, log_weight = stretch(scores[..., : len(order)])
        scores = torch.cat([far, scores[..., len(order) :]], -1)[
            ..., torch.tensor([*order, *plain]).argsort()
        ]
        with self.guarded(), torch.no_grad():
            latent = self.latent(theta[:, None])
            x = latent.quantiles(scores)
            # A draw too far out to compute counts for nothing. Moving it inwards would fake a thick tail
            # there.
            if not (reached := x.isfinite().all(-1)).all():
                x = x.where(reached[..., None], latent.quantiles(scores.clamp(-RESOLVED, RESOLVED)))
                log_weight = log_weight.where(reached, -torch.inf)
        self.spent += len(theta) * count
        return x.expand(len(theta), -1, -1), log_weight

    def probe_latent(self, thetas: Tensor) -> None:
        """Learn from ``PROBES`` valid θ how ``latent`` can be called."""
        single = self.call("latent", thetas[0])
        self._bare_axis = (
            isinstance(single, Distribution) and not single.event_shape and bool(single.batch_shape)
        )
        with self.guarded(), torch.no_grad():
            rows = [self._single(theta) for theta in thetas]
            self.size = rows[0].size
            try:
                self._point = rows[0].quantiles(thetas.new_full((1, 1, self.size), _PROBE_SCORE))[0, 0]
            except NotImplementedError:
                self._invertible = False
                self._point = rows[0].sample(1, 1)[0, 0]
                self.spent += 1
            x = self._point.unbind()
            with suppress(NotImplementedError):
                self._expected = torch.stack([row.log_prob(x).reshape(()) for row in rows])
                self.latent_varies = not _same(self._expected, self._expected[:1])
                self._batched = self._latent_agrees(thetas)

    def probe(self, thetas: Tensor, context: Tensor | None) -> None:
        """Learn from ``PROBES`` valid θ how both methods can be called, or refuse the model."""
        try:
            self._probe(thetas, context)
        except InputError:
            raise
        except Exception as error:
            given = "output(x, theta)" if context is None else "output(x, theta, context)"
            raise InputError(
                f"The model failed on theta={thetas[0].tolist()} with {type(error).__name__}: "
                f"{error}. Check that "
                "the bounds or the prior have one entry for each parameter, "
                f"and that it defines {given} in torch."
            ) from error

    def _probe(self, thetas: Tensor, context: Tensor | None) -> None:
        self.probe_latent(thetas)
        if not self._latent_agrees(thetas):
            raise InputError(
                "latent needs a log_prob, and must take a batch of parameters (..., d). Index them as "
                f"theta[..., 0] and combine them with torch.stack. {NEURAL}"
            )
        x = self.sample(thetas[:1], _PROBE_DRAWS)[0]
        extra = [] if context is None else [context[:1]]
        rows = [
            self.call(
                "output", x, theta.expand(_PROBE_DRAWS, -1), *(c.expand(_PROBE_DRAWS, -1) for c in extra)
            )
            for theta in thetas
        ]
        if not isinstance(rows[0], Tensor) or rows[0].shape not in ((_PROBE_DRAWS,), (_PROBE_DRAWS, 1)):
            shape = tuple(getattr(rows[0], "shape", ()))
            raise InputError(
                f"output gave a {type(rows[0]).__name__} of shape {shape} for {_PROBE_DRAWS} draws, "
                "but these estimators need a tensor with one number for each draw, "
                f"not a vector output. {NEURAL}"
            )
        expected = torch.stack(rows).double().reshape(*_PROBE_AXES, _PROBE_DRAWS)
        arguments = (
            x[None, None].unbind(-1),
            thetas.reshape(*_PROBE_AXES, 1, -1),
            extra[0][None, None] if extra else None,
        )
        # Widening every operation is slow, and most models are promoted to float64 without it.
        for self._broadcasts, self._widens in product((True, False), (False, True)):
            with suppress(RuntimeError, IndexError, ValueError):
                outputs = self.output(*arguments)
                if outputs.ndim == 3 and _same(outputs, expected) and self._latent_agrees(thetas):
                    self.draw(thetas[:1], 1, shared=False)
                    return
        raise InputError(
            "output does not give the same value twice for the same x and theta. "
            "Draw all randomness in latent, "
            f"and index the last axis, as in x[..., 0] and theta[..., 0]. {NEURAL}"
        )

    def _latent_agrees(self, thetas: Tensor) -> bool:
        """Whether a batch of θ gives the densities that its rows give one by one."""
        try:
            with torch.no_grad():
                batch = thetas.reshape(*_PROBE_AXES, 1, -1)
                found = self.log_prob(self._point.expand(*_PROBE_AXES, 1, -1).unbind(-1), batch)
            return (
                self.latent(batch).size == self.size
                and found.shape == (*_PROBE_AXES, 1)
                and _same(found.flatten(), self._expected)
            )
        except (RuntimeError, IndexError, ValueError, TypeError, AttributeError):
            return False

    def _single(self, theta: Tensor) -> Factored | Joint:
        given = self.call("latent", theta)
        if isinstance(given, Distribution) and not given.event_shape:
            given = Independent(given, 1) if self._bare_axis else [given]
        return as_latent(given)

    def _sample_alike(self, theta: Tensor, count: int) -> Tensor:
        state = torch.get_rng_state()
        rows = []
        for row in theta:
            torch.set_rng_state(state)
            rows.append(self.sample(row[None], count))
        return torch.cat(rows)


def _same(first: Tensor, second: Tensor) -> bool:
    return bool(torch.isclose(first, second, rtol=_ROUNDING, atol=0, equal_nan=True).all())
