"""The posterior's inverse autoregressive flow."""

from typing import Any, Self

import torch
from nflows.flows import Flow
from nflows.transforms import InverseTransform
from torch import Tensor

from mtsinfer.flows.autoregressive import stack
from mtsinfer.flows.made import Made
from mtsinfer.flows.mixture import Mixture, fit_mixture

# A density takes this many passes through each layer, whatever the dimension.
_GROUPS = 4
# Whitened points have a mean square of 1 in each coordinate. Sound layers leave it below this.
_STRETCHED = 3.0


class PosteriorFlow(Flow):
    """A density on Rⁿ, in float64: a Gaussian mixture, autoregressive layers, then ``shift + scale @ x``.

    Drawing takes one pass through the layers, and is reparameterized where there is one component.

    Args:
        hidden: the width of each of a layer's ``depth`` hidden layers.
        shaped: whether the layers learn skew and tail weight or are affine.
    """

    shift: Tensor
    scale: Tensor

    def __init__(
        self,
        free_dim: int,
        components: int = 1,
        layers: int = 0,
        hidden: int = 32,
        depth: int = 1,
        shaped: bool = True,
    ) -> None:
        inverse = InverseTransform(stack(free_dim, layers, [hidden] * depth, shaped, _GROUPS))
        super().__init__(inverse, Mixture.standard(free_dim, components))
        self._layout = {
            "free_dim": free_dim,
            "layers": layers,
            "hidden": hidden,
            "depth": depth,
            "shaped": shaped,
        }
        self.register_buffer("shift", torch.zeros(free_dim))
        self.register_buffer("scale", torch.eye(free_dim))
        self.double()

    @classmethod
    def gaussian(
        cls, mean: Tensor, scale_tril: Tensor, layers: int = 0, hidden: int = 32, **layout: Any
    ) -> Self:
        flow = cls(len(mean), 1, layers, hidden, **layout)
        flow.shift.copy_(mean.detach())
        flow.scale.copy_(scale_tril.detach())
        return flow

    @classmethod
    def restore(cls, layout: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        """Rebuild a flow from its :attr:`layout` and ``state_dict()``, leaving the random state alone."""
        with torch.random.fork_rng(devices=[]):
            flow = cls(**layout)
        flow.load_state_dict(tensors)
        return flow

    @property
    def layout(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {**self._layout, "components": len(self._distribution.means)}

    @property
    def base(self) -> Mixture:
        """The distribution that the layers transform."""
        return self._distribution

    def rebase(self, base: Mixture) -> None:
        self._distribution = base

    @torch.no_grad()
    def recentre(self, points: Tensor, weights: Tensor) -> Tensor:
        """Let the last map whiten the weighted ``points``, and return them as the base would see them."""
        normal = fit_mixture(points, weights, 1, 0)
        self.shift, self.scale = normal.means[0], normal.factors[0]
        white = self._whiten(points)
        latent = self._transform(white)[0]
        if weights @ latent.square().sum(-1) < _STRETCHED * weights.sum() * len(self.shift):
            return latent
        # Layers that were learned on other points throw these far out, and start again as the identity.
        for network in self.modules():
            if isinstance(network, Made):
                network.forget()
        return white

    @torch.no_grad()
    def as_mixture(self) -> Mixture:
        """The base, with each component moved to where the layers take its mean."""
        means = self.shift + self._transform.inverse(self.base.means)[0] @ self.scale.T
        return Mixture(self.base.log_weights, means, self.scale @ self.base.factors)

    def sample_and_log_prob(self, num_samples: int, context: None = None) -> tuple[Tensor, Tensor]:
        base = self._distribution.sample(num_samples)
        white, log_slope = self._transform.inverse(base)
        log_density = self._distribution.log_prob(base) - log_slope - self.scale.diagonal().log().sum()
        return self.shift + white @ self.scale.T, log_density

    def _sample(self, num_samples: int, context: None) -> Tensor:
        white, _ = self._transform.inverse(self._distribution.sample(num_samples))
        return self.shift + white @ self.scale.T

    def _log_prob(self, inputs: Tensor, context: None) -> Tensor:
        base, log_slope = self._transform(self._whiten(inputs))
        return self._distribution.log_prob(base) + log_slope - self.scale.diagonal().log().sum()

    def _whiten(self, points: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.scale, (points - self.shift).T, upper=False).T
