"""Brings outputs of any size and kind to where a network can learn them, and back.

Everything here is fitted in float64, to the simulations near the posterior.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.neural.coding.cells import Cells, lattice_step
from mtsinfer.neural.coding.scaling import Scaling, output_scaling
from mtsinfer.neural.coding.seams import Seams

# Quartiles need this many rows, so the nearest count as near the posterior.
_LEAST_NEAR = 30
# Columns are a series with accumulating noise where most steps are this much less noisy than the levels.
_QUIETER, _MOST_STEPS, _NOISE_ROWS = 0.8, 0.6, 1000
# A column repeats earlier ones where they leave less than this share of it, which is float32's rounding.
_REPEATED = 1e-6
# A tail is heavy where this share of the runs lies beyond the scale's linear core. A value is far in it where
# it lies e to the power _FAR_OUT deviations beyond that core.
_HEAVY_SHARE, _FAR_OUT = 0.02, 3.0
# A column ends abruptly where its outermost share _OUTER spans under _ABRUPT times the range of the next such
# share. A normal tail spans about six times as much.
_OUTER = 0.03
_ABRUPT = 1.8
_EDGE_ROWS = 5000

# Two values have only one spacing. Past this count, float32 loses the cells' widths on the scale of roots.
_LEAST_LEVELS, _LARGEST_COUNT = 3, 10_000


@dataclass(frozen=True)
class OutputCoding:
    """Maps outputs ``(n, k)`` to ``(n, k', 3)``: a score, and for a discrete column its interval's ends.

    Attributes:
        kept: the k' columns that were observed, and are neither constant nor a linear function of others.
        relations: ``(1 + k', k)``, which gives every column from 1 and the kept ones.
        differenced: whether each kept column is replaced by its step from the one before.
        cells: the coding of each discrete column, by its place among the kept ones.
        log_steps: for a column of rounded values that is coded as continuous, the log of their spacing.
        seams: of the kept columns, if any wraps around.
    """

    kept: Tensor
    relations: Tensor
    differenced: bool
    scaling: Scaling
    cells: dict[int, Cells]
    log_steps: Tensor
    seams: Seams | None = None

    @classmethod
    def fit(
        cls,
        theta: Tensor,
        outputs: Tensor,
        weights: Tensor,
        observed: Tensor,
        adaptive: bool,
        earlier: Tensor | None = None,
        stand_ins: Tensor | None = None,
        truncated: bool = False,
    ) -> tuple[Self, Tensor]:
        """The coding, and which kept columns count in each row of ``observed``, whose gaps are NaN.

        Args:
            theta: each row's scaled parameters.
            weights: 1 near the posterior, and less elsewhere.
            adaptive: whether to do more than scale the columns.
            earlier: the step before each row, if the rows are steps of a series.
            stand_ins: for each column, a value that is an atom however rare it is.
            truncated: whether the rows are what is left once failures have gone unrecorded.
        """
        near, seen = nearest(weights), _informative(outputs, ~observed.isnan())
        # A network needs one column, even if that counts in no row.
        kept = seen.any(0).nonzero()[:, 0] if seen.any() else torch.zeros(1, dtype=torch.long)
        values, observed, seen = outputs[:, kept], observed[:, kept], seen[:, kept]
        design = functional.pad(values[near], (1, 0), value=1.0)
        relations = torch.linalg.lstsq(design, outputs[near], driver="gelsd").solution
        atoms = torch.full_like(values[0], torch.nan) if stand_ins is None else stand_ins[kept]
        has_blanks = (values == atoms).any(0)
        earlier = None if earlier is None else earlier[:, kept]
        seams = Seams.fit(theta, values, near, earlier) if adaptive else None
        if seams:
            values = seams(values)
            observed = seams(observed)
            earlier = None if earlier is None else seams(earlier)
            atoms = seams(atoms)
        differenced = adaptive and earlier is None and bool(seen.all()) and not has_blanks.any()
        differenced = differenced and _noise_accumulates(theta[near], values[near])
        values, observed = _increments(values, differenced), _increments(observed, differenced)
        positive = (values > 0).all(0) & ~(observed <= 0).any(0)
        scaling = output_scaling(
            values[near], positive, theta[near], None if earlier is None else earlier[near]
        )
        steps = [lattice_step(column) for column in values.T]
        ranked = _far_in_heavy_tail(scaling, values[near], observed) & (earlier is None)
        if truncated and earlier is None:
            ranked |= _is_cut_off(values[near])
        found = [
            Cells.fit(values[:, index], weights, step, bool(ranked[index]), float(atoms[index]))
            for index, step in enumerate(steps)
        ]
        cells = {column: each for column, each in enumerate(found) if adaptive and each is not None}
        if earlier is None:
            cells = {
                column: _straightest(each, theta[near], values[near, column])
                for column, each in cells.items()
            }
        log_steps = values.new_tensor([step or 1.0 for step in steps]).log()
        return cls(kept, relations, differenced, scaling, cells, log_steps, seams), seen

    @property
    def discrete(self) -> Tensor:
        return torch.tensor([column in self.cells for column in range(len(self.kept))])

    def __call__(self, outputs: Tensor) -> Tensor:
        values = self._values(outputs)
        coded = self.scaling(values)[..., None].repeat(1, 1, 3)
        for column, cells in self.cells.items():
            coded[:, column] = cells(values[:, column])[0]
        return coded

    def log_slopes(self, outputs: Tensor) -> Tensor:
        """``(n, k')``: what turns the log density of the coded columns into that in their own units."""
        values = self._values(outputs)
        slopes = self.scaling.log_slope(values) + self.log_steps
        for column, cells in self.cells.items():
            slopes[:, column] = cells(values[:, column])[1]
        return slopes

    def decode(self, scores: Tensor) -> Tensor:
        """The outputs ``(n, k)`` that have these scores."""
        values = self.scaling.inverse(scores)
        for column, cells in self.cells.items():
            values[:, column] = cells.inverse(scores[:, column])
        values = values.cumsum(-1) if self.differenced else values
        values = self.seams.inverse(values) if self.seams else values
        return (self.relations[0] + values @ self.relations[1:]).index_copy(1, self.kept, values)

    def _values(self, outputs: Tensor) -> Tensor:
        values = outputs[:, self.kept].nan_to_num()
        return _increments(self.seams(values) if self.seams else values, self.differenced)


def nearest(weights: Tensor) -> Tensor:
    """Marks the rows near the posterior, to which scales are fitted."""
    return weights >= weights.topk(min(len(weights), _LEAST_NEAR)).values[-1]


def _far_in_heavy_tail(scaling: Scaling, values: Tensor, observed: Tensor) -> Tensor:
    """Marks the columns to code by their ranks.

    An observation out there would meet only the widest Gaussian, which few runs have taught how θ acts.
    """
    heavy = (scaling(values).abs() > scaling.core).double().mean(0) > _HEAVY_SHARE
    return heavy & (scaling(observed).abs() > scaling.core + _FAR_OUT).any(0)


def _is_cut_off(values: Tensor) -> Tensor:
    """Marks the columns whose density is still high where it ends, whatever the parameters.

    A network's edge would waver with θ, and the observations near it would take that for information.
    Ranks have no edge.
    """
    levels = values.new_tensor([0, _OUTER, 2 * _OUTER, 1 - 2 * _OUTER, 1 - _OUTER, 1])
    lowest, low, _, high, highest = values[-_EDGE_ROWS:].quantile(levels, dim=0).diff(dim=0)
    return (lowest < _ABRUPT * low) | (highest < _ABRUPT * high)


def _straightest(ranks: Cells, theta: Tensor, values: Tensor) -> Cells:
    """``ranks``, or for a count its roots, where a regression on θ with normal noise fits those better."""
    # Ranks bend the noise wherever the runs are unevenly spread.
    if (
        ranks.step != 1
        or ranks.levels[0] < 0
        or len(ranks.levels) < _LEAST_LEVELS
        or ranks.levels[-1] > _LARGEST_COUNT
    ):
        return ranks
    theta, values = theta[-_NOISE_ROWS:], values[-_NOISE_ROWS:]
    design = functional.pad(torch.cat([theta, theta.square()], -1), (1, 0), value=1.0)

    def fitness(cells: Cells) -> float:
        scores, log_slopes = cells(values)
        residuals = scores - design @ torch.linalg.lstsq(design, scores[:, :1], driver="gelsd").solution
        lower, upper = torch.special.ndtr(residuals[:, 1:] / residuals[:, 0].std().clamp(min=0.01)).T
        return float(((upper - lower).clamp(min=1e-6).log() + log_slopes).sum())

    return max(ranks, ranks.by_roots(values), key=fitness)


def _increments(outputs: Tensor, differenced: bool) -> Tensor:
    return torch.cat([outputs[:, :1], outputs.diff()], -1) if differenced else outputs


def _noise_accumulates(theta: Tensor, outputs: Tensor) -> bool:
    """Whether the columns are a series whose steps are clearly less noisy than its levels, given θ."""
    if outputs.shape[1] < 3 or len(outputs) < 3 * theta.shape[1] + 10:
        return False
    theta, outputs = theta[-_NOISE_ROWS:], outputs[-_NOISE_ROWS:]
    design = functional.pad(theta, (1, 0), value=1.0)
    residuals = outputs - outputs.median(0).values
    residuals = residuals - design @ torch.linalg.lstsq(design, residuals, driver="gelsd").solution
    # Subtracting the nearest simulation removes what is left of θ's effect.
    noise = residuals - residuals[torch.cdist(theta, theta).fill_diagonal_(torch.inf).argmin(-1)]
    quieter = noise.diff().abs().mean(0) < _QUIETER * noise[:, 1:].abs().mean(0)
    return bool(quieter.double().mean() > _MOST_STEPS)


def _informative(outputs: Tensor, seen: Tensor) -> Tensor:
    """``seen`` without the cells that the earlier ones of their row determine."""
    if _independent_columns(outputs).all():
        return seen
    patterns, index = seen.unique(dim=0, return_inverse=True)
    left = [row.masked_scatter(row, _independent_columns(outputs[:, row])) for row in patterns]
    return torch.stack(left)[index]


def _independent_columns(outputs: Tensor) -> Tensor:
    varying = (outputs != outputs[0]).any(0)
    if len(outputs) <= outputs.shape[1] + 10 or not varying.any():
        return varying
    centered = outputs - outputs.median(0).values
    size = centered.abs().where(centered != 0, torch.nan).nanmedian(0).values.nan_to_num(1.0)
    design = functional.pad((centered / size)[:, varying], (1, 0), value=1.0)
    # Rows of one length keep a huge value in two columns from making them look alike.
    design = design / design.abs().amax(-1, keepdim=True)
    left_over = torch.linalg.qr(design, mode="r").R.diagonal().abs() / design.norm(dim=0)
    return varying.masked_scatter(varying, left_over[1:] > _REPEATED)
