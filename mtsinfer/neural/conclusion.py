"""From a last round to the posterior that the user gets."""

from typing import Any, NamedTuple

import torch

from mtsinfer.data.dataset import Dataset
from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.neural.checks.uncertainty import uncertainty, weigh
from mtsinfer.neural.checks.verdicts import check_data, check_round, led_by
from mtsinfer.neural.evidence import evidence
from mtsinfer.neural.round import Round
from mtsinfer.neural.state import Runs
from mtsinfer.results.posterior import Posterior
from mtsinfer.results.record import FitRecord
from mtsinfer.sampling.density import Density
from mtsinfer.sampling.peak import highest_point

# The record keeps simulated logs for the report: about so many events, and at least so many logs.
_KEPT_EVENTS = 100_000
_KEPT_LOGS = 30


class Comparison(NamedTuple):
    """The data, runs at the posterior, and the check of the one against the other."""

    data: Dataset
    predictive: Runs
    check: Check


def conclude(last: Round, settings: dict[str, Any], behind: Comparison | None = None) -> Posterior:
    """Args:
    settings: they describe the fit in its record.
    behind: where the round fitted only statistics, the data that they came from. There is then no evidence.
    """
    prior = last.prior
    state = last.state
    # The state's own flow goes on training if the run is extended.
    flow = type(last.posterior).restore(last.posterior.layout, last.posterior.state_dict())
    density = Density.within(flow.requires_grad_(False), prior)
    draws = weigh(last, density)
    errors = uncertainty(last, draws)
    data, predictive, misfit = behind or _compared(last, draws.free)
    checks = led_by(misfit, check_round(last, draws, errors), settings.get("robust", False))
    state.error = float(errors.mean.nan_to_num(1e3, 1e3).max())
    state.concluded = state.trained_on[-1]
    record = FitRecord.of(
        data._replace(notes=(*data.notes, *_screened(last))),
        predictive.outputs,
        predictive.context,
        traces=dict(state.traces),
        settings={**settings, "likelihood": last.standings[0].kind},
        simulations=len(state.runs) - state.inherited,
        failures=dict(state.failures),
        diagnostics=Diagnostics(checks),
        candidates=last.standings,
        predictive_events=predictive.events and predictive.events.within(_KEPT_EVENTS, _KEPT_LOGS).compact(),
    )
    free = draws.free[: len(draws.heights)]
    mode = highest_point(last.target.log_density, prior.support, free, draws.heights)
    density = density.corrected(prior.support.constrain(free)[0], draws.log_weights)
    found = None if behind else evidence(last, draws)
    return Posterior(density, prior.names, prior.dtype, record, errors.mean * errors.sd, mode, found)


@torch.no_grad()
def _compared(last: Round, free: torch.Tensor) -> Comparison:
    predictive = last.predictive(free)
    return Comparison(last.data, predictive, check_data(last, predictive))


def _screened(last: Round) -> list[str]:
    if not last.idle.any():
        return []
    useful = [name for name, idle in zip(last.data.names, last.idle, strict=True) if not idle]
    return [
        f"{int(last.idle.sum())} outputs showed no effect of the parameters, and were left out. The "
        f'information is in {", ".join(useful)}. The option likelihood="columns" keeps them all.'
    ]
