"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances.

On networks this small a step costs little more than Adam's, and far fewer are needed.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# The decay of the gradient's mean, and of its second moments. Rounds are short, so the memory is too.
_MOMENTUM, _MEMORY = 0.9, 0.97
# The eigenvectors cost several steps, and are found again after this many.
_REFRESH = 20
# A longer side is left unrotated, as its eigenvectors would cost more than they save.
_LONGEST_SIDE = 128


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], weight_decay: float, lr: float = 0.0) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})
        self._steps = 0

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        (group,) = self.param_groups
        parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
        states = [self.state[parameter] for parameter in parameters]
        refresh = self._steps % _REFRESH == 0 or self._steps == 5
        self._steps += 1
        gradients = [_observe(state, p.grad, refresh) for state, p in zip(states, parameters, strict=True)]
        means, squares = [state["mean"] for state in states], [state["square"] for state in states]
        torch._foreach_lerp_(means, gradients, 1 - _MOMENTUM)
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 1 - _MEMORY)
        roots = torch._foreach_sqrt(torch._foreach_add(squares, 1e-14))
        steps = [
            _restore(state, step)
            for state, step in zip(states, torch._foreach_div(means, roots), strict=True)
        ]
        unbiasing = (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        torch._foreach_mul_([p for p in parameters if p.ndim == 2], 1 - group["lr"] * group["weight_decay"])
        torch._foreach_add_(parameters, steps, alpha=-group["lr"] * unbiasing)


def _observe(state: dict[str, Any], gradient: Tensor, refresh: bool) -> Tensor:
    """Update the covariances, and return the gradient in their eigenbasis."""
    if not state:
        sides = [
            side
            for side, size in enumerate(gradient.shape)
            if 1 < size <= _LONGEST_SIDE and gradient.ndim == 2
        ]
        state["covariances"] = {side: gradient.new_zeros(2 * [gradient.shape[side]]) for side in sides}
        state.update(bases={}, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    for side, covariance in state["covariances"].items():
        oriented = gradient.T if side else gradient
        covariance.addmm_(oriented, oriented.T, beta=_MEMORY)
    if refresh:
        mean = _restore(state, state["mean"])
        for side, covariance in state["covariances"].items():
            matrix = covariance.cpu().double()
            state["bases"][side] = torch.linalg.eigh(matrix / (matrix.trace() + 1e-30)).eigenvectors.to(
                gradient
            )
        state["mean"] = _rotate(state, mean)
    return _rotate(state, gradient)


def _rotate(state: dict[str, Any], matrix: Tensor) -> Tensor:
    for side, basis in state["bases"].items():
        matrix = matrix @ basis if side else basis.T @ matrix
    return matrix


def _restore(state: dict[str, Any], matrix: Tensor) -> Tensor:
    for side, basis in state["bases"].items():
        matrix = matrix @ basis.T if side else basis @ matrix
    return matrix
