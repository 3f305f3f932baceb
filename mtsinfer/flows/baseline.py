"""The Gaussian autoregression from which the likelihood flow starts."""

import torch
from torch import Tensor, nn

_LEAST_SPREAD, _CHUNK = 1e-4, 4096
# A coefficient whose squared t statistic is this large is shrunk by half. Products are many, and need more.
_SHRINKAGE, _PRODUCT_SHRINKAGE, _ITERATIONS = 1.5, 2.5, 8
# A series' network finds small effects in many more steps than the baseline sees, so more is asked there.
_SERIES_CAUTION = 2
# In a longer series than this, θ does so little to one step that products with it add only noise.
_LONG = 400
# A column is regressed on at most this many earlier ones, and on one for every _ROWS_PER_COLUMN rows.
_MOST_EARLIER, _ROWS_PER_COLUMN = 40, 10
_MOST_PRODUCTS, _ROWS_PER_PRODUCT = 200, 20
# A product's factors count up to this size, so that it stays tame far from the simulations.
_LARGEST_FACTOR = 5.0
# In standard errors: a smaller effect is what shrinking has left of none.
_NEGLIGIBLE = 0.1


class Baseline(nn.Module):
    """Regresses each column on the context, on its products with θ, and on the earlier columns.

    It is fitted exactly, and coefficients within their noise are shrunk to nothing. So a sparse truth is
    found from few rows, and the network has only the rest to learn.

    Attributes:
        coefficients: ``(k, p + k)``, of the p ``terms`` and then of the columns.
        spread: ``(k, 1)``, the residuals' standard deviations.
        pairs: ``(2, q)``, the context's columns that are multiplied. The squares of θ follow those columns.
    """

    coefficients: Tensor
    spread: Tensor
    pairs: Tensor

    def __init__(self, dim: int, steps: int = 1) -> None:
        super().__init__()
        self.dim, self._most_products = dim, _MOST_PRODUCTS * (steps <= _LONG)
        self._is_series = steps > 1
        for name in ("coefficients", "spread", "pairs"):
            self.register_buffer(name, torch.empty(0), persistent=False)

    def fit(self, context: Tensor, scores: Tensor, targets: Tensor, seen: Tensor) -> None:
        """A cell that is not ``seen`` is no target, and enters later regressions as its own prediction."""
        context, scores, targets, seen = (each.cpu() for each in (context, scores, targets, seen))
        pairs = torch.tril_indices(context.shape[1], self.dim)
        if self._is_series:
            # How long a shock is remembered is far from linear in θ, so its squares multiply too.
            squares = context.shape[1] + torch.arange(self.dim)
            pairs = torch.cat(
                [pairs, torch.cartesian_prod(squares, torch.arange(self.dim, context.shape[1])).T], 1
            )
        self.pairs = pairs[:, : min(self._most_products, len(context) // _ROWS_PER_PRODUCT)]
        first = 1 + context.shape[1] + self.pairs.shape[1]
        design = torch.empty(len(context), first + scores.shape[1], dtype=torch.float64)
        design[:, first:] = scores
        for piece, rows in zip(context.split(_CHUNK), design.split(_CHUNK), strict=True):
            rows[:, :first] = self.terms(piece.double()).T
        shrinkage = torch.full_like(design[0], _SHRINKAGE)
        shrinkage[1 + context.shape[1] : first] = _PRODUCT_SHRINKAGE
        most_earlier = min(len(design) // _ROWS_PER_COLUMN, _MOST_EARLIER)
        coefficients, variances = (
            design.new_zeros(scores.shape[1], len(shrinkage)),
            torch.ones(scores.shape[1]),
        )
        gram = design.T @ design if seen.all() else None
        for column, (target, rows) in enumerate(zip(targets.double().T, seen.T, strict=True)):
            earliest = max(0, column - most_earlier)
            used, target = (
                torch.cat([torch.arange(first), first + torch.arange(earliest, column)]),
                target * rows,
            )
            moments = (_gram(design, rows) if gram is None else gram)[used][:, used]
            if rows.sum() > 1:
                sums = moments, (target @ design)[used], target @ target, int(rows.sum())
                solution, variance = _shrunk(*sums, shrinkage[used])
                if self._is_series:
                    # Large steps come with large errors, which makes a coefficient less sure than it looks.
                    misses = (
                        target - design @ torch.zeros_like(shrinkage).index_copy(0, used, solution)
                    ) * rows
                    pieces = zip(misses.split(_CHUNK), design.split(_CHUNK), strict=True)
                    weighted = torch.stack([miss.square() @ piece.square() for miss, piece in pieces]).sum(0)
                    inflation = weighted[used] / (variance * moments.diagonal() + 1e-300)
                    solution, variance = _shrunk(
                        *sums, _SERIES_CAUTION * inflation.clamp(min=1) * shrinkage[used]
                    )
                coefficients[column, used], variances[column] = solution, variance
            if gram is None:
                design[:, first + column] = design[:, first + column].where(
                    rows, design @ coefficients[column]
                )
        # A product that no column needs is not computed.
        effects = coefficients.abs() * design.norm(dim=0) / variances.sqrt()[:, None]
        needed = (effects > _NEGLIGIBLE).any(0) | (shrinkage != _PRODUCT_SHRINKAGE)
        coefficients, self.pairs = (
            coefficients[:, needed],
            self.pairs[:, needed[1 + context.shape[1] : first]],
        )
        like = self.spread
        self.coefficients, self.spread = coefficients.to(like), variances.sqrt()[:, None].to(like)
        self.pairs = self.pairs.to(like.device)

    def terms(self, context: Tensor) -> Tensor:
        """``(p, B)``: 1, the context ``(B, d + f)`` and the products."""
        rows = context.T.contiguous()
        factors = rows.clamp(-_LARGEST_FACTOR, _LARGEST_FACTOR)
        factors = torch.cat([factors, factors[: self.dim].square() - 1]) if self._is_series else factors
        left, right = (factors.index_select(0, side) for side in self.pairs)
        return torch.cat([torch.ones_like(rows[:1]), rows, left * right])

    def forward(self, context: Tensor, scores: Tensor) -> Tensor:
        """The predictions ``(k, B)``, from the ``scores`` ``(k, B)`` of the columns before each."""
        return self.coefficients @ torch.cat([self.terms(context), scores])


def _gram(design: Tensor, rows: Tensor) -> Tensor:
    pieces = (piece[own] for piece, own in zip(design.split(_CHUNK), rows.split(_CHUNK), strict=True))
    return sum((piece.T @ piece for piece in pieces), design.new_zeros(design.shape[1], design.shape[1]))


def _shrunk(
    gram: Tensor, cross: Tensor, square: Tensor, count: int, shrinkage: Tensor
) -> tuple[Tensor, Tensor]:
    penalty = torch.full_like(cross, 1e-6 if count > 2 * len(cross) else 1.0)
    for _ in range(_ITERATIONS):
        inverse = torch.linalg.inv(gram + penalty.diag())
        solution = inverse @ cross
        freedom = (count - (inverse * gram).sum()).clamp(min=1)
        left_over = square - 2 * solution @ cross + solution @ gram @ solution
        variance = (left_over / freedom).clamp(min=_LEAST_SPREAD**2)
        penalty = (shrinkage * variance / solution.square().clamp(min=1e-300)).clamp(1e-6, 1e12)
    return solution, variance
