"""The default's slow timescale: the posterior follows the likelihood only as far as that has settled."""

import copy
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from mtsinfer.flows.mixture import (
    GAIN,
    affordable_components,
    best_mixture,
    fit_mixture,
    held_out,
    held_out_loss,
    parameters_per_component,
)
from mtsinfer.neural.round import Block, Round
from mtsinfer.neural.training.snapshots import Snapshots
from mtsinfer.sampling.importance import Draws
from mtsinfer.sampling.region import with_neighbours

# The likelihood's power in the tempered posterior of one observation. N observations sharpen the likelihood
# and multiply its errors, and the power falls like 1 / √N.
_POWER = 0.3
# The steps of a series call for less widening, and only beyond _SHORT steps: one law must serve them all,
# and smoothing it over a wide range of θ biases it.
_SHORT, _SERIES_POWER = 50, 0.35
# With a known noise, tempering starts as if there were _FIRST_CELLS values, and eases over _WIDE_ROUNDS.
_FIRST_CELLS, _WIDE_ROUNDS = 2.0, 4
# In nats: how much the tempered log likelihood may still be changing, over the tempered posterior.
_SETTLED = 0.5
# The power falls only if that is exceeded by more than the noise of the draws, and never too far at once.
_SETTLING_DRAWS, _MARGIN, _MOST_RETREATS, _DEEPEST_RETREAT = 200, 1.2, 2, 0.01
# A stage of importance sampling has _DRAWS where a likelihood costs under _CHEAP, and fewer where it is dear.
_DRAWS, _CHEAP, _LEAST_SHARE = 4000, 25, 0.08
# A small fit takes this share of them and its work. A Gaussian needs many draws for each of its numbers.
_SMALL_SHARE, _DRAWS_PER_NUMBER, _MOST_DRAWS = 0.3, 20, 20_000
# The answer has a finer proposal from more draws, and is fitted to still more.
_FINE_COMPONENTS, _FINE_DRAWS, _FINAL_DRAWS = 32, 3, 10
# An early round's mixture has this many components, and steps of expectation-maximization.
_EARLY_COMPONENTS, _EARLY_EM = 12, 8
# The layers take a few steps in each round, and blocks of steps in the last.
_RATE, _BATCH, _EARLY_STEPS, _BLOCK, _LAST_BLOCKS = 2e-3, 512, 8, 25, 8
# A mixture needs components for each skewed parameter in turn, and the layers bend all at once. So from
# _MANY_SKEWS parameters on they go first, where a mixture gains over a Gaussian only what skews would give:
# at least _LEAST_SKEW nats in all, and at most _MOST_SKEW for each parameter.
_MANY_SKEWS, _LEAST_SKEW, _MOST_SKEW, _SKEW_RATE = 5, 0.05, 0.1, 1e-2


def weighted_draws(
    current: Round, work: float, cost: float, unsettled: Callable[[Tensor], Tensor]
) -> tuple[Draws, float]:
    """Move the tempered posterior, and draw for the posterior flow. Also returns the likelihood's power.

    The power is 1 once the likelihood has settled, and in the last round. Until then it is so small that
    ``unsettled``, the recent change of the log likelihood, would move a posterior by less than its width.
    """
    state, target, support = current.state, current.target, current.prior.support
    share = min(1.0, max(_LEAST_SHARE, _CHEAP / cost), _SMALL_SHARE + work)
    needed = min(_DRAWS_PER_NUMBER * parameters_per_component(support.free_dim), _MOST_DRAWS)
    length = max(current.network.rows_per_run / _SHORT, 1)
    tempering = _POWER / len(current.data.values) ** 0.5 / length**_SERIES_POWER
    count, power = max(round(_DRAWS * share), needed), 1.0
    if current.data.noise and not current.last:
        # An emulator is sure of a poor fit sooner than of a good one nearby, so it first looks widely.
        first = min(_FIRST_CELLS / float(current.data.values.isfinite().sum()) / tempering, 1.0)
        power = first ** max(1 - len(state.trained_on) / _WIDE_ROUNDS, 0)
    for retreat in range(_MOST_RETREATS + 1):
        state.tempered = target.approach(state.tempered, count, power * tempering)
        if current.last or retreat == _MOST_RETREATS:
            break
        with torch.no_grad():
            change = unsettled(support.constrain(state.tempered.sample(_SETTLING_DRAWS))[0])
        # The median absolute deviation, scaled to a standard deviation.
        spread = power * tempering * 1.48 * float((change - change.nanmedian()).abs().nanmedian())
        if not spread > _MARGIN * _SETTLED:
            break
        # A posterior's width goes with power^−½, and so does the change over it.
        power *= max((_SETTLED / spread) ** 2, _DEEPEST_RETREAT)
    assert state.tempered is not None
    state.tempered = with_neighbours(state.tempered, support)
    mixture = target.approach(state.tempered, count, power)
    if not current.last:
        return target.draw(mixture, count, power), power
    mixture = target.approach(mixture, min(_FINE_DRAWS * count, _MOST_DRAWS), power, _FINE_COMPONENTS)
    return target.draw(
        mixture, min(max(_FINAL_DRAWS * count, _DRAWS), _FINE_DRAWS * _MOST_DRAWS), power
    ), power


def train_posterior(current: Round, draws: Draws, work: float, measured: dict[str, float]) -> Iterator[Block]:
    """Maximize the weighted log density of the draws: in the flow's mixture by EM, and in its layers."""
    flow, testing, weights = current.posterior, held_out(len(draws.free)), draws.weights
    points, chances = draws.free[~testing], weights[~testing]
    blocks, block = (_LAST_BLOCKS, round(_BLOCK * min(work, 1)) + 1) if current.last else (1, _EARLY_STEPS)

    @torch.no_grad()
    def test_loss() -> float:
        return held_out_loss(flow.log_prob(draws.free[testing]), weights[testing])

    def train_layers(rate: float, patient: bool) -> Iterator[Block]:
        snapshots = Snapshots(flow, test_loss(), GAIN / 5)
        for index in range(blocks):
            for rows in torch.multinomial(chances, block * _BATCH, True).split(_BATCH):
                current.descend_slowly(-flow.log_prob(points[rows]).mean(), rate * (1 - index / blocks))
            snapshots.take(loss := test_loss())
            yield "slow", {"held_out_loss": loss, **measured}
            if not patient and snapshots.waited > min(index, 1):
                break
        snapshots.restore(flow)

    latent = flow.recentre(draws.free, weights)
    dim = latent.shape[1]
    size = affordable_components(weights, dim, _EARLY_COMPONENTS)
    flow.rebase(
        best_mixture(latent, weights) if current.last else fit_mixture(latent, weights, size, _EARLY_EM)
    )
    if not flow.layout["layers"]:
        return
    if current.last and dim >= _MANY_SKEWS:
        mixture, state, loss = flow.base, copy.deepcopy(flow.state_dict()), test_loss()
        flow.rebase(fit_mixture(latent, weights, 1, 0))
        if _LEAST_SKEW < test_loss() - loss < _MOST_SKEW * dim:
            yield from train_layers(_SKEW_RATE, patient=True)
            flow.rebase(best_mixture(flow.recentre(draws.free, weights), weights))
            if not test_loss() < loss:
                flow.rebase(mixture)
                flow.load_state_dict(state)
            return
        flow.rebase(mixture)
    # Layers that gain nothing at once over the mixture will not later.
    yield from train_layers(_RATE, patient=False)
