"""Asks the simpler models in turn whether they can do better than a round's network."""

import torch
from torch import Tensor

from mtsinfer.flows.mixture import held_out
from mtsinfer.neural.correction import Correction, Trial
from mtsinfer.neural.counts import find_counts
from mtsinfer.neural.delays import find_delays
from mtsinfer.neural.outliers import find_outliers
from mtsinfer.neural.round import Round
from mtsinfer.neural.tilting import find_tilt
from mtsinfer.sampling.importance import Draws

# So many draws show a simpler model where the posterior lies.
_DRAWS = 1000


@torch.no_grad()
def second_opinion(current: Round) -> Correction | None:
    """The first that the runs near the posterior bear out. None takes gaps, conditions or failed runs."""
    support, runs, posterior = current.prior.support, current.state.runs, current.posterior
    near, testing, form = current.weights == 1, held_out(len(runs)), current.likelihood.form
    if form.can_fail or not form.seen.all() or current.data.context is not None or not (near & testing).any():
        return None
    free, log_q = posterior.sample_and_log_prob(_DRAWS)

    def depths(theta: Tensor) -> Tensor:
        return (log_q.median() - posterior.log_prob(support.unconstrain(theta))).clamp(min=0)

    def draw() -> Tensor:
        chances = Draws(free, current.target.log_density(free) - log_q).weights
        return support.constrain(free[torch.multinomial(chances, _DRAWS, True)])[0]

    parts = runs[~testing], runs[near & ~testing], runs[near & testing]
    trial = Trial(current.likelihood, *parts, depths, draw, current.replica_count)
    finders = [find_counts, find_delays, find_outliers, *[find_tilt] * current.last]
    return next(filter(None, (find(trial) for find in finders)), None)
