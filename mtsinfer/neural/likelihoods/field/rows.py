"""Whether a field's law has missed what a series of its rows could learn: that the columns differ."""

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.neural.likelihoods.field.candidate import FieldLikelihood
from mtsinfer.neural.state import Runs

# The test takes runs with about this many values.
_VALUES = 100_000
# A column's regression must explain this share of its noise beyond chance, on average over the columns.
_EXPLAINED = 0.01
# With fewer rows than this for each regressor, nothing can be told.
_ROWS_PER_REGRESSOR = 3
_LARGEST_NOISE = 4.0


@torch.no_grad()
def columns_differ(network: FieldLikelihood, runs: Runs, near: Tensor) -> bool:
    """Regress each column's noise on θ, the row before and the columns before, and its size on θ.

    It takes the latest of the ``runs`` that are ``near`` the posterior.
    """
    grid = network.form.steps.grid
    count = max(_VALUES // runs.outputs.shape[1], 4 * _ROWS_PER_REGRESSOR * grid.width // grid.height)
    runs = runs[near.nonzero()[-count * grid.channels :, 0]]
    if not len(runs):
        return False
    noise = network.to_noise(network.encode(runs).rows).clamp(-_LARGEST_NOISE, _LARGEST_NOISE)
    rows = noise.view(grid.height, grid.width, len(runs), -1).transpose(1, 2).flatten(2)
    # What a whole run shares is an error in θ's effect, which a series would not mend.
    # A gap gets the usual size, or the columns under a cloud would seem to differ.
    sizes = (rows.abs() - rows.abs().nanmean((0, 2), keepdim=True)).nan_to_num()
    rows = (rows - rows.nanmean((0, 2), keepdim=True)).nan_to_num()
    causes = functional.pad(network.form.conditions(runs), (1, 0), value=1.0).repeat(grid.height - 1, 1)
    before = torch.cat([causes, rows[:-1].flatten(0, 1)], 1)
    if len(causes) < _ROWS_PER_REGRESSOR * (before.shape[1] + rows.shape[2]):
        return True
    of_sizes = _explained(causes, sizes[1:].flatten(0, 1), in_turn=False)
    return _explained(before, rows[1:].flatten(0, 1), in_turn=True) + of_sizes > _EXPLAINED


def _explained(design: Tensor, targets: Tensor, in_turn: bool) -> float:
    """The mean adjusted R² of the ``targets``. If they come ``in_turn``, each also has those before it."""
    first = design.shape[1]
    both = torch.cat([design, targets], 1)
    gram = both.T @ both + 1e-6 * torch.eye(both.shape[1])
    parts = torch.linalg.cholesky(gram)[first:].square() / gram.diagonal()[first:, None]
    left = parts[:, first:].diagonal() if in_turn else parts[:, first:].sum(1)
    regressors = first + torch.arange(len(left)) * in_turn
    shares = 1 - left * len(both) / (len(both) - regressors)
    return float(shares.where(targets.any(0), 0.0).mean())
