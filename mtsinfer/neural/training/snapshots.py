"""A network's weights after each block of training: early stopping, and a look back."""

import math

from torch import Tensor, nn


class Snapshots:
    """Keeps a module's weights with each held-out loss.

    Attributes:
        waited: how many snapshots ago the loss last fell by ``gain``.
    """

    def __init__(self, module: nn.Module, loss: float, gain: float) -> None:
        self._module, self._gain, self._mark = module, gain, math.inf
        self._losses: list[float] = []
        self._weights: list[dict[str, Tensor]] = []
        self.waited = 0
        self.take(loss)

    def take(self, loss: float, best: bool = False) -> None:
        """``best`` prefers these weights to all earlier ones, whatever their loss."""
        if best and math.isfinite(loss):
            self._losses = [math.inf] * len(self._losses)
        self._mark, self.waited = (
            (loss, 0) if loss < self._mark - self._gain else (self._mark, self.waited + 1)
        )
        self._losses.append(loss if math.isfinite(loss) else math.inf)
        self._weights.append({name: value.clone() for name, value in self._module.state_dict().items()})

    def forget_mark(self) -> None:
        """Count the wait from the next snapshot on. The earlier ones can still be restored."""
        self._mark = math.inf

    def restore(self, module: nn.Module, share: float = 1.0) -> None:
        """Load the weights of the least loss, or those from ``share`` of the way there."""
        module.load_state_dict(self._weights[math.ceil(share * self._losses.index(min(self._losses)))])
