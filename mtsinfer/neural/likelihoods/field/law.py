"""The law of one cell: a regression on its surroundings, whose weights a network of θ gives.

θ meets the cells only in that last product. So the network of θ runs once for a field, and the surroundings
are worked out once for any number of θ.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from mtsinfer.flows.components import Components
from mtsinfer.neural.likelihoods.field.planes import FieldCoding, owners, plane_count, planes_of
from mtsinfer.neural.likelihoods.field.surroundings import PLACE_TERMS, Surroundings

_WIDTH = 24
_THETA_WIDTH = 24
# Each weight that depends on θ adds its error to the posterior, so the surroundings give few curved terms.
_CURVED = 8
# They are made of this many nearest cells, and the regression's prediction.
_NEAREST = 12
_COMPONENTS = 3
# Factors on the weights that θ gives. It changes the level and the scale of all cells far more than the
# others, and a short spell must reach that.
_GAIN = 0.5
_LEVEL_GAIN = 2.5
# In standard deviations: the network takes no input as larger.
_LARGEST = 6.0
# A category starts with at least this chance.
_LEAST_CHANCE = 0.003


class Terms(NamedTuple):
    """What one channel's law takes of n fields at c cells, before θ is known.

    Attributes:
        own: ``(n, c, planes, f)``, the neighbours in each of the channel's planes.
        shared: ``(n, c, g)``, the terms that all its outputs weigh.
        shape: ``(n, c, 3 · components)``, what the surroundings add to the mixture's parameters.
        start: ``(n, c, planes)``, the regression's prediction, or the logits that it suggests.
    """

    own: Tensor
    shared: Tensor
    shape: Tensor
    start: Tensor


class ChannelLaw(nn.Module):
    """Categories get a softmax. Other values get a mixture, whose place and scale are the regression's."""

    def __init__(self, field: FieldCoding, channel: int, dim: int, inputs: int, flags: int) -> None:
        super().__init__()
        planes = len(field.means)
        self.channel = channel
        self.gain = _GAIN
        self.categories = field.categories[channel]
        first = owners(field.categories).index(channel)
        self.planes = slice(first, first + plane_count(self.categories))
        self._field = field
        self._sizes = field.covariances[:, 0, 0, 0].sqrt().float()
        own = plane_count(self.categories)
        outputs = own if self.categories else 2
        self.first = nn.Linear(planes * (1 + _NEAREST) + first, _WIDTH + _CURVED)
        self.where = nn.Linear(planes * PLACE_TERMS + flags, _WIDTH, bias=False)
        self.second = nn.Linear(_WIDTH, _WIDTH)
        self.third = nn.Linear(_WIDTH, _CURVED + 3 * _COMPONENTS)
        self.theta = nn.Sequential(
            nn.Linear(dim, _THETA_WIDTH), nn.SiLU(), nn.Linear(_THETA_WIDTH, _THETA_WIDTH), nn.SiLU()
        )
        self._shapes = [
            (own, inputs),
            (outputs, _CURVED + planes + first),
            (outputs, planes * PLACE_TERMS),
            (1, outputs + 3 * _COMPONENTS),
        ]
        self.heads = nn.ModuleList(nn.Linear(dim + _THETA_WIDTH, rows * size) for rows, size in self._shapes)
        with torch.no_grad():
            for part in (*self.heads.parameters(), self.where.weight):
                part.zero_()
            self.first.weight[_WIDTH:] = 0
            self.third.weight[_CURVED:] = 0
            # The components differ just enough to part ways.
            spaced = torch.linspace(-1, 1, _COMPONENTS)
            self.third.bias[_CURVED:] = torch.cat([0 * spaced, 0.2 * spaced, 0.05 * spaced.roll(1) - 0.013])

    def terms(self, around: Surroundings, scores: Tensor) -> Terms:
        """Of the ``scores`` ``(n, c, kept channels)`` it takes those of the channels before its own."""
        predicted = around.neighbours[..., 0]
        relative = predicted / self._sizes.to(predicted)
        beside = self._beside(around, scores)
        inputs = torch.cat([around.neighbours[..., 1 : 1 + _NEAREST].flatten(2), relative, beside], -1)
        hidden, straight = self.first(inputs.clamp(-_LARGEST, _LARGEST)).split([_WIDTH, _CURVED], -1)
        hidden = functional.silu(hidden + self.where(torch.cat([around.place, around.flags], -1)))
        curved, shape = self.third(functional.silu(self.second(hidden))).split([_CURVED, 3 * _COMPONENTS], -1)
        own = relative[..., self.planes]
        shared = torch.cat([curved + straight, relative, beside], -1)
        level = around.level[:, self.planes]
        if self.categories == 2:
            start = level.logit(_LEAST_CHANCE) + 2 * own
        elif self.categories:
            start = level.clamp(min=_LEAST_CHANCE).log() + own
        else:
            start = level + predicted[..., self.planes]
        return Terms(around.neighbours[:, :, self.planes, 1:], shared, shape, start)

    def weights(self, conditions: Tensor) -> list[Tensor]:
        """The regression's weights at ``conditions`` ``(n, m, d)``, and the mean's amplitudes."""
        basis = torch.cat([conditions, self.theta(conditions)], -1)
        heads = zip(self.heads, (self.gain, self.gain, self.gain, _LEVEL_GAIN), self._shapes, strict=True)
        weights = [gain * head(basis).unflatten(-1, shape) for head, gain, shape in heads]
        return [*weights, self._field.means[self.planes.start].amplitudes(conditions)]

    def logits(self, weights: list[Tensor], terms: Terms, around: Surroundings) -> Tensor:
        """``(categories, n, m, c)``."""
        own = torch.einsum("nmpf,ncpf->pnmc", weights[0], terms.own)
        logits = own + self._regression(weights, terms, around) + terms.start.permute(2, 0, 1)[:, :, None]
        return torch.cat([torch.zeros_like(logits), logits]) if self.categories == 2 else logits

    def mixture(
        self, weights: list[Tensor], terms: Terms, around: Surroundings, normal: bool
    ) -> tuple[Tensor, Tensor, Components]:
        """The place and the scale ``(n, m, c)`` of the scores, and the law of what they leave over."""
        plane = self.planes.start
        shift, log_scale = self._regression(weights, terms, around)
        own = weights[0][:, :, 0]
        shapes = around.shapes[:, plane]
        # The neighbours count by how far they lie from their own expectation at this θ.
        amplitudes = weights[4][..., : shapes.shape[1], None]
        expected = (amplitudes * functional.pad(-own, (1, 0), value=1.0)[:, :, None]).flatten(2)
        shift = shift + own @ terms.own[:, :, 0].mT + expected @ shapes.flatten(1).T
        spread = around.spread[:, plane]
        place = terms.start.mT + spread * shift
        scale = spread * log_scale.clamp(-8, 8).exp()
        if normal:
            zero = place.new_zeros(1, 1, 1, 1)
            one = zero + 1
            return place, scale, Components(zero, zero, one, one)
        shape = terms.shape.permute(2, 0, 1).contiguous()[:, :, None]
        components = Components.of(*(shape + weights[3][:, :, 0, 2:].permute(2, 0, 1)[..., None]).chunk(3))
        # The regression gives the mean and the standard deviation, so that the mixture may be left out.
        shares = components.log_weights.exp()
        mean = (shares * components.modes).sum(0)
        scale = (
            scale * (shares * (components.left.square() + (components.modes - mean).square())).sum(0).rsqrt()
        )
        return place - scale * mean, scale, components

    def _regression(self, weights: list[Tensor], terms: Terms, around: Surroundings) -> Tensor:
        """``(outputs, n, m, c)``, without the channel's own neighbours."""
        _, shared, place, bias, _ = weights
        total = shared.flatten(1, 2) @ terms.shared.mT + place.flatten(1, 2) @ around.place.T
        total = total.unflatten(1, shared.shape[1:3]) + bias[:, :, 0, : shared.shape[2], None]
        return total.permute(2, 0, 1, 3)

    def _beside(self, around: Surroundings, scores: Tensor) -> Tensor:
        """What the regressions leave over of the cell's earlier planes."""
        earlier = slice(self.planes.start)
        if not self.channel:
            return around.neighbours[:, :, earlier, 0]
        counts = self._field.categories[: self.channel]
        planes = [each for index, count in enumerate(counts) for each in planes_of(scores[..., index], count)]
        left = torch.stack(planes, -1) - around.level[:, earlier] - around.neighbours[:, :, earlier, 0]
        return left / around.spread[:, earlier] * around.seen[:, owners(counts)]


class CellLaw(nn.Module):
    """The channels of a cell come one after the other. It stands where another likelihood has its flow.

    Attributes:
        normal: whether each mixture is replaced by the Gaussian of its mean and variance.
    """

    def __init__(self, field: FieldCoding, discrete: Tensor, dim: int, inputs: int, flags: int) -> None:
        super().__init__()
        self._discrete = discrete.tolist()
        self.laws = [ChannelLaw(field, channel, dim, inputs, flags) for channel in range(len(discrete))]
        self.channels = nn.ModuleList(self.laws)
        self.normal = False

    def make_normal(self, normal: bool) -> None:
        self.normal = normal

    def weights(self, conditions: Tensor) -> list[list[Tensor]]:
        return [law.weights(conditions) for law in self.laws]

    def terms(self, around: Surroundings, coded: Tensor) -> list[Terms]:
        return [law.terms(around, coded[..., 0]) for law in self.laws]

    def log_density(
        self, weights: list[list[Tensor]], terms: list[Terms], around: Surroundings, coded: Tensor
    ) -> Tensor:
        """``(n, m)``: summed over the cells, whose values are ``coded`` ``(n, c, kept channels, 3)``."""
        parts = []
        for channel, law in enumerate(self.laws):
            known = weights[channel], terms[channel], around
            values = coded[:, None, :, channel].movedim(-1, 0)
            if law.categories:
                chances = law.logits(*known).log_softmax(0)
                densities = chances.gather(0, values[:1].round().long().expand_as(chances[:1]))[0]
            else:
                place, scale, components = law.mixture(*known, self.normal)
                if self._discrete[channel]:
                    densities = components.log_mass(*(values[1:] - place) / scale)
                else:
                    densities = components.log_density((values[0] - place) / scale) - scale.log()
            parts.append(densities @ around.seen[:, channel])
        return sum(parts[1:], parts[0])

    def noise(self, weights: list[list[Tensor]], around: Surroundings, coded: Tensor) -> Tensor:
        """``(n, c, kept channels)`` for one θ each: standard normal where the law is right."""
        parts = []
        for channel, (law, terms) in enumerate(zip(self.laws, self.terms(around, coded), strict=True)):
            values = coded[:, None, :, channel].movedim(-1, 0)
            if law.categories:
                chances = law.logits(weights[channel], terms, around).softmax(0)
                ends = functional.pad(chances.cumsum(0), (0, 0, 0, 0, 0, 0, 1, 0))
                lower, upper = (ends.gather(0, values[:1].round().long() + side)[0] for side in (0, 1))
            else:
                place, scale, components = law.mixture(weights[channel], terms, around, self.normal)
                lower, upper = (components.cdf((end - place) / scale) for end in values[1:])
            parts.append(lower.lerp(upper, torch.rand_like(lower))[:, 0])
        return torch.special.ndtri(torch.stack(parts, -1).clamp(1e-6, 1 - 1e-6))

    def draw(self, channel: int, weights: list[list[Tensor]], around: Surroundings, scores: Tensor) -> Tensor:
        """``(n, c)``: new scores of one ``channel``, given the ``scores`` of those before it."""
        law = self.laws[channel]
        known = weights[channel], law.terms(around, scores), around
        noise = torch.randn(scores[:, None, :, 0].shape).to(scores)
        if law.categories:
            ends = law.logits(*known).softmax(0).cumsum(0)[:-1]
            return (ends < torch.special.ndtr(noise)).sum(0)[:, 0].to(scores)
        place, scale, components = law.mixture(*known, self.normal)
        return (place + scale * components.quantile(noise))[:, 0]
