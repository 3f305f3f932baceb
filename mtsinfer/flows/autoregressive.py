"""The autoregressive layer that the posterior's IAF and the paper's MAF are stacks of."""

import torch
from nflows.transforms import CompositeTransform
from nflows.transforms.autoregressive import AutoregressiveTransform
from torch import Tensor

from mtsinfer.flows.made import Made


class AutoregressiveLayer(AutoregressiveTransform):
    """x ↦ m + eˢ · sinh(t · asinh(x) + k), with m, s, t and k computed from earlier variables.

    The skew k and the tail weight t let even the first variable be other than normal. With ``shaped=False``
    they are 0 and 1, and the layer is affine. The layer starts as the identity.
    """

    def __init__(self, degrees: Tensor, hidden: list[int], shaped: bool, context: int = 0) -> None:
        super().__init__(Made(degrees, hidden, 4 if shaped else 2, context))
        self.shaped = shaped
        self.passes = int(degrees.max())

    def inverse(self, inputs: Tensor, context: Tensor | None = None) -> tuple[Tensor, Tensor]:
        # nflows takes a pass for each variable; one for each degree is enough.
        outputs = torch.zeros_like(inputs)
        for _ in range(self.passes):
            parameters = self.autoregressive_net(outputs, context)
            shift, log_scale, *shape = self._unpack(parameters)
            outputs = (inputs - shift) / log_scale.exp()
            if self.shaped:
                skew, tail = shape
                outputs = ((outputs.asinh() - skew) / tail).sinh()
        return outputs, -self._elementwise_forward(outputs, parameters)[1]

    def _elementwise_forward(self, inputs: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        shift, log_scale, *shape = self._unpack(parameters)
        log_slope = log_scale
        if self.shaped:
            skew, tail = shape
            angle = tail * inputs.asinh() + skew
            log_slope = log_slope + (tail * angle.cosh()).log() - 0.5 * inputs.square().log1p()
            inputs = angle.sinh()
        return shift + log_scale.exp() * inputs, log_slope.sum(-1)

    def _unpack(self, parameters: Tensor) -> tuple[Tensor, ...]:
        # Bounded values keep a far-out point from overflowing in a stack of layers.
        shift, log_scale, *shape = parameters.unbind(-1)
        log_scale = 3 * (log_scale / 3).tanh()
        return (
            (shift, log_scale, shape[0].tanh(), (0.4 * shape[1].tanh()).exp())
            if shape
            else (shift, log_scale)
        )


def stack(
    dim: int, layers: int, hidden: list[int], shaped: bool, groups: int, context: int = 0
) -> CompositeTransform:
    """Layers in alternating order. At most ``groups`` degrees bound the passes that an inverse takes."""
    degrees = 1 + torch.arange(dim) * min(groups, dim) // dim
    return CompositeTransform(
        AutoregressiveLayer(degrees.flip(0) if index % 2 else degrees, hidden, shaped, context)
        for index in range(layers)
    )
