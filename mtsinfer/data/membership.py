"""Which group each observation belongs to."""

from typing import NamedTuple

from torch import Tensor


class Membership(NamedTuple):
    """Attributes:
    by: the column that names the groups, and ``labels`` their names.
    owners: ``(N,)``, the place in ``labels`` of each observation's group.
    columns: the names of the ``constants`` ``(G, c)``, on which the groups' own parameters may depend.
    """

    by: str
    labels: list[str]
    owners: Tensor
    columns: list[str]
    constants: Tensor

    def totals(self, values: Tensor) -> Tensor:
        """``(..., G)``: the sums of ``values`` ``(..., N)`` over each group's observations."""
        return values.new_zeros(*values.shape[:-1], len(self.labels)).index_add(-1, self.owners, values)
