"""The best linear prediction of a cell from those of its inputs that exist.

Edges, seams and gaps each take some inputs away. One covariance gives the regression on any that are left,
and what the others would be, so that the network meets the same kind of input everywhere. The covariances of
runs at the far ends of θ tell how such a regression changes with θ, which few cells could teach the network.
"""

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.neural.likelihoods.field.neighbours import Neighbourhood

# Covariances are taken over about this many cells, in pieces that stay in the processor's cache.
_COVARIANCE_CELLS = 500_000
_PIECE = 8000
_SIDE_BY_SIDE = 32
_LEAST_CELLS = 4
# There is a covariance for each end of this many directions of θ, from this share of the runs.
_DIRECTIONS = 4
ENDS = 2 * _DIRECTIONS
_END_SHARE = 0.25
# An end leans on the covariance of all runs as on so many cells of its own.
_LEANING = 20
# This share of a cell's variance is added to each input's, which is float32's rounding in a block's sum.
_RIDGE = 1e-6
_LEAST_VARIANCE = 1e-6
# So many patterns are solved at a time.
_PATTERNS = 256


def covariances(around: Neighbourhood, plane: Tensor, varying: Tensor, conditions: Tensor) -> Tensor:
    """``(1 + ENDS, 1 + inputs, 1 + inputs)``: of a cell and its inputs, in all runs and at each end.

    Args:
        plane: ``(cells, n)``, with the expectation 0.
        varying: marks the cells that count.
        conditions: ``(n, d)``, the scaled θ and context.
    """
    counts = around.sums(around.table(varying[:, None].float()), torch.arange(len(plane)), later_too=True)
    inputs = (counts[..., 0] > 0).sum(1) * varying
    fullest = (inputs >= inputs.topk(_LEAST_CELLS).values[-1]).nonzero()[:, 0]
    each = min(max(_COVARIANCE_CELLS // plane.shape[1], _LEAST_CELLS), len(fullest))
    # A narrow field has no cell with all inputs. Where one is absent, it is taken to vary as a cell does.
    absent = functional.pad((counts[fullest, :, 0] == 0).double().mean(0), (1, 0)).diag()
    moments = []
    for fields in plane.split(_SIDE_BY_SIDE, 1):
        table = around.table(fields.contiguous())
        total = torch.zeros(fields.shape[1], *2 * [1 + counts.shape[1]], dtype=torch.float64)
        for cells in fullest[torch.randperm(len(fullest))[:each]].split(_PIECE // _SIDE_BY_SIDE):
            means = around.sums(table, cells, later_too=True) / counts[cells].clamp(min=1)
            values = torch.cat([fields[cells, None], means], 1).permute(2, 0, 1).double().contiguous()
            total.baddbmm_(values.mT, values)
        moments.append((total + absent * total[:, :1, :1]) / each)
    return _at_ends(torch.cat(moments), conditions.double(), each)


def _at_ends(moments: Tensor, conditions: Tensor, cells: int) -> Tensor:
    """From each run's ``moments`` over so many ``cells``."""
    ridge = _RIDGE * moments[:, 0, 0].mean().clamp(min=_LEAST_VARIANCE) * torch.eye(moments.shape[1])
    usual = moments.mean(0) + ridge
    whitening = torch.linalg.inv(torch.linalg.cholesky(usual))
    white, sizes, _ = torch.linalg.svd(conditions - conditions.mean(0), full_matrices=False)
    white = white[:, sizes >= _RIDGE * sizes[0]]
    effects = whitening @ torch.tensordot(white.T, moments, 1) @ whitening.T
    directions = torch.linalg.svd(effects.flatten(1), full_matrices=False).U[:, :_DIRECTIONS]
    along = white @ directions
    # The network keeps its weights from round to round, so a direction must keep its sign.
    along = along * (conditions.sum(1) @ along).sign()
    count = max(round(_END_SHARE * len(moments)), 1)
    share = count * cells / (count * cells + _LEANING)
    found = [usual] * (1 + ENDS)
    for end, order in enumerate(torch.stack([along.T, -along.T], 1).flatten(0, 1)):
        found[1 + end] = usual.lerp(moments[order.topk(count).indices].mean(0) + ridge, share)
    return torch.stack(found)


class Kriging:
    """The regressions of one plane's cells, of which only those marked as ``seen`` are there.

    Attributes:
        spread: ``(cells,)``, the standard deviation of what each cell's regression leaves over.
        lack: ``(cells, 1 + ENDS)``: the log of that spread over the one of a cell with all its earlier
            inputs, and how much greater that is at each end of θ.
        present: ``(cells, inputs)``, whether each input has any cell.
    """

    def __init__(self, around: Neighbourhood, covariances: Tensor, seen: Tensor) -> None:
        self._around = around
        self._covariances = covariances
        self._earlier = around.near + around.blocks
        counts = around.sums(around.table(seen[:, None].float()), torch.arange(len(seen)))[..., 0]
        self._shares = 1 / counts.clamp(min=1)[..., None]
        self.present = counts > 0
        # Blocks that hold about as many cells share a regression.
        patterns, self._pattern = counts.double().log2().floor().exp2().unique(dim=0, return_inverse=True)
        self._fullest = patterns.amax(0).clamp(min=1)
        whole = self._fullest.where(torch.arange(patterns.shape[1]) < self._earlier, 0.0)[None]
        usual_weights, usual_spreads, _ = self._regressions(whole)
        solved = [self._solve(piece, usual_weights[0]) for piece in patterns.split(_PATTERNS)]
        self._weights, spreads = (torch.cat(parts) for parts in zip(*solved, strict=True))
        self.spread = spreads[self._pattern, 0].float()
        lack = (spreads / usual_spreads).log().float()[self._pattern]
        self.lack = lack - functional.pad(lack[:, :1].expand(-1, ENDS), (1, 0))

    def __call__(self, table: Tensor, cells: Tensor) -> Tensor:
        """``(len(cells), n, 1 + f)``: each cell's prediction, and f terms that may improve it.

        Those are its expected inputs made uncorrelated, and what they miss of the prediction at each end.
        """
        sums = self._around.sums(table, cells).mul_(self._shares[cells])
        return sums.mT @ self._weights.index_select(0, self._pattern[cells]).mT

    def _solve(self, counts: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
        covariance = self._covariances[0]
        earlier = slice(1, 1 + self._earlier)
        weights, spreads, root = self._regressions(counts)
        expected = torch.cholesky_solve(covariance[1:, earlier] * (counts > 0)[..., None], root).mT
        white = torch.linalg.inv(torch.linalg.cholesky(covariance[earlier, earlier])) @ expected
        missed = weights[:, 1:] - weights[:, :1] - (usual[1:] - usual[:1])[:, : self._earlier] @ expected
        return torch.cat([weights[:, :1], white, missed / spreads[:, :1, None]], 1).float(), spreads

    def _regressions(self, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each pattern and covariance the weights and the spread, and the first covariance's factor."""
        covariances = self._covariances
        present = (counts > 0).double()[:, None]
        # The mean of a part of a block is that of the whole with some noise.
        within = (covariances[:, :1, 0] - covariances.diagonal(0, 1, 2)[:, 1:]).clamp(min=0)
        noise = within * (1 / counts.clamp(min=1) - 1 / self._fullest)[:, None]
        inputs = covariances[:, 1:, 1:] * (present[..., None] * present[..., None, :])
        inputs.diagonal(0, 2, 3).add_(noise + 1 - present)
        roots = torch.linalg.cholesky(inputs)
        weights = torch.cholesky_solve((covariances[:, 0, 1:] * present)[..., None], roots)[..., 0]
        variances = covariances[:, 0, 0] - (weights * covariances[:, 0, 1:]).sum(-1)
        return weights, variances.sqrt(), roots[:, 0]
