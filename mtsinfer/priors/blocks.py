"""The common form that each kind of distribution is brought into."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from mtsinfer.priors.support import Support


@dataclass(frozen=True)
class Block:
    """Some parameters' distribution given its ``parents``, as flat float64 vectors on the CPU.

    Attributes:
        sample: takes a count, and then the values of each parent.
        log_prob: takes θ, and then the values of each parent.
        fills: whether every point of the support is possible.
        names: the parameters' names, if their source has any.
    """

    support: Support
    sample: Callable[..., Tensor]
    log_prob: Callable[..., Tensor]
    float64: bool
    fills: bool = True
    parents: tuple[str, ...] = ()
    names: tuple[str, ...] = ()

    @property
    def dim(self) -> int:
        return len(self.support.lower)
