"""The best linear prediction of a cell from those of its inputs that exist.

Edges, seams and gaps each take some inputs away. One covariance gives the regression on any that are left,
and what the others would be, so that the network meets the same kind of input everywhere.
"""

import torch
from torch import Tensor

from mtsinfer.neural.likelihoods.field.neighbours import Neighbourhood

# A covariance is taken over about this many cells, in pieces that stay in the processor's cache.
_COVARIANCE_CELLS = 300_000
_PIECE = 10_000
_LEAST_WHOLE = 4
# This share of a cell's variance is added to each input's, which is float32's rounding in a block's sum.
_RIDGE = 1e-6
_LEAST_VARIANCE = 1e-6
# So many patterns are solved at a time.
_PATTERNS = 512


def covariance(around: Neighbourhood, plane: Tensor, varying: Tensor) -> Tensor:
    """Of a cell and the means of its inputs, from a ``plane`` ``(cells, n)`` whose expectation is 0.

    Only cells whose single neighbours are all ``varying`` count, if there are any.
    """
    everywhere = torch.arange(len(plane))
    counts = around.sums(around.table(varying[:, None].float()), everywhere, later_too=True)
    whole = varying & (counts[:, : around.near] > 0).all(1)[:, 0] & around.whole
    cells = (whole if whole.sum() >= _LEAST_WHOLE else around.whole).nonzero()[:, 0]
    plane = plane[:, -max(_COVARIANCE_CELLS // len(cells), _LEAST_WHOLE**3) :].contiguous()
    cells = cells[torch.randperm(len(cells))[: _COVARIANCE_CELLS // plane.shape[1]]]
    table = around.table(plane)
    total = torch.zeros(2 * [1 + counts.shape[1]], dtype=torch.float64)
    for piece in cells.split(max(_PIECE // plane.shape[1], 1)):
        means = around.sums(table, piece, later_too=True) / counts[piece].clamp(min=1)
        values = torch.cat([plane[piece, None], means], 1).transpose(0, 1).flatten(1).double()
        total += values @ values.T
    total /= len(cells) * plane.shape[1]
    return total + _RIDGE * total[0, 0].clamp(min=_LEAST_VARIANCE) * torch.eye(len(total))


class Kriging:
    """The regressions of one plane's cells, of which only those marked as ``seen`` are there.

    Attributes:
        spread: ``(cells,)``, the standard deviation of what each cell's regression leaves over.
        lack: ``(cells,)``, the log of that spread over the one of a cell with all its earlier inputs.
        present: ``(cells, inputs)``, whether each input has any cell.
    """

    def __init__(self, around: Neighbourhood, covariance: Tensor, seen: Tensor) -> None:
        self._around = around
        self._covariance = covariance
        self._usual = around.near + around.blocks
        counts = around.sums(around.table(seen[:, None].float()), torch.arange(len(seen)))[..., 0]
        self._shares = 1 / counts.clamp(min=1)[..., None]
        self.present = counts > 0
        # Blocks that hold about as many cells share a regression.
        patterns, self._pattern = counts.log2().floor().exp2().unique(dim=0, return_inverse=True)
        self._root = torch.linalg.cholesky(covariance[1 : 1 + self._usual, 1 : 1 + self._usual])
        fullest = patterns.amax(0).clamp(min=1)
        solved = [self._solve(piece.double(), fullest) for piece in patterns.split(_PATTERNS)]
        self._weights, spreads = (torch.cat(parts) for parts in zip(*solved, strict=True))
        self.spread = spreads[self._pattern]
        usual = self._solve(
            fullest.where(torch.arange(len(fullest)) < self._usual, 0.0)[None].double(), fullest
        )
        self.lack = (self.spread / usual[1]).log()

    def __call__(self, table: Tensor, cells: Tensor) -> Tensor:
        """``(len(cells), 1 + f, n)``: each cell's prediction, and its expected inputs made uncorrelated."""
        return self._weights[self._pattern[cells]] @ (self._around.sums(table, cells) * self._shares[cells])

    def _solve(self, counts: Tensor, fullest: Tensor) -> tuple[Tensor, Tensor]:
        covariance = self._covariance
        present = (counts > 0).double()
        # The mean of a part of a block is that of the whole with some noise.
        within = (covariance[0, 0] - covariance.diagonal()[1:]).clamp(min=0)
        noise = within * (1 / counts.clamp(min=1) - 1 / fullest)
        inputs = covariance[1:, 1:] * present[:, :, None] * present[:, None]
        inputs.diagonal(0, 1, 2).add_(noise + 1 - present)
        targets = covariance[1:, : 1 + self._usual] * present[..., None]
        weights = torch.cholesky_solve(targets, torch.linalg.cholesky(inputs)).mT
        variances = covariance[0, 0] - weights[:, 0] @ covariance[0, 1:]
        white = torch.linalg.solve_triangular(self._root, weights[:, 1:], upper=False)
        return torch.cat([weights[:, :1], white], 1).float(), variances.sqrt().float()
