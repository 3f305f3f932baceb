"""What a model must offer to be a candidate for the likelihood."""

from typing import Protocol

from torch import Tensor

from mtsinfer.neural.state import Runs


class Candidate(Protocol):
    """A model of p(y | θ), in the outputs' own units and given that the run succeeds."""

    @property
    def cost(self) -> float:
        """The work of :meth:`log_likelihood` for one θ, in passes of one output through a network."""

    @property
    def normalized(self) -> bool:
        """False where both methods may be off by any term that does not depend on θ."""

    def log_likelihood(self, theta: Tensor) -> Tensor:
        """``(n,)``: the log density of the observations at each row of ``theta``. Differentiable."""

    def log_probs(self, runs: Runs, theta: Tensor) -> Tensor:
        """``(n, m)``: the log density of each run's output at m parameter vectors ``(n, m, d)``."""
