"""Penalized regressions of many columns on one design, whose smoothness follows the evidence."""

import torch
from torch import Tensor

# The range of a penalty, which is the precision of a coefficient's normal prior.
_LIGHTEST = 1e-6
_HEAVIEST = 1e12
# A function with a penalty of its own is dropped unless its squared t statistic is above this.
_SIGNIFICANT = 2.0


class Surface:
    """Takes Newton's steps, between which the penalties are updated as in MacKay (1992).

    Args:
        groups: for each function of the design, which penalty it has. The first is the constant's.
        allowed: ``(p, k)``, false where a column may not use a function.
        penalty: that of every function but the constant, until the evidence is asked.
    """

    def __init__(
        self,
        design: Tensor,
        groups: Tensor,
        columns: int,
        allowed: Tensor | None = None,
        penalty: float = _LIGHTEST,
    ) -> None:
        self._design = design
        self._members = (groups[:, None] == groups).double()
        self._allowed = torch.ones(len(groups), columns, dtype=torch.bool) if allowed is None else allowed
        self._penalties = design.new_full(self._allowed.shape, penalty).where(self._allowed, _HEAVIEST)
        self._penalties[0] = _LIGHTEST
        self.coefficients = torch.zeros_like(self._penalties)
        self.freedom = design.new_zeros(columns)

    def step(
        self, targets: Tensor, precisions: Tensor, smoothing: bool, variances: Tensor | None = None
    ) -> Tensor:
        """The fitted values ``(n, k)``. The ``precisions`` of the targets are ``(n, k)``, or ``(n, 1)``.

        They are divided by each column's ``variances``, if those are given.
        """
        design = self._design
        information = torch.stack([design.T * each @ design for each in precisions.T])
        if variances is not None:
            information = information / variances[:, None, None]
            precisions = precisions / variances
        # The ridge is far below any real penalty, and keeps a design with equal functions solvable.
        ridge = 1e-13 * information.diagonal(0, 1, 2).amax(1, keepdim=True)
        covariances = torch.linalg.inv_ex(information + (self._penalties.T + ridge).diag_embed())[0]
        sums = design.T @ (precisions * targets)
        self.coefficients = (covariances @ sums.T[..., None])[..., 0].T.nan_to_num(0, 0, 0) * self._allowed
        freedom = (1 - self._penalties * covariances.diagonal(0, 1, 2).T).clamp(1e-12, 1)
        self.freedom = freedom.sum(0)
        if smoothing:
            self._smooth(freedom)
        return design @ self.coefficients

    def _smooth(self, freedom: Tensor) -> None:
        caution = torch.where(self._members.sum(1, True) == 1, _SIGNIFICANT, 1.0)
        penalties = caution * (self._members @ freedom) / (self._members @ self.coefficients.square())
        self._penalties = penalties.nan_to_num(_HEAVIEST).clamp(_LIGHTEST, _HEAVIEST)
        self._penalties[0] = _LIGHTEST
