"""From a last round to the posterior that the user gets."""

from typing import Any

from mtsinfer.diagnostics.verdicts import Diagnostics
from mtsinfer.neural.checks.uncertainty import uncertainty, weigh
from mtsinfer.neural.checks.verdicts import check_round
from mtsinfer.neural.evidence import evidence
from mtsinfer.neural.round import Round
from mtsinfer.results.posterior import Posterior
from mtsinfer.results.record import FitRecord
from mtsinfer.sampling.density import Density
from mtsinfer.sampling.peak import highest_point


def conclude(last: Round, settings: dict[str, Any]) -> Posterior:
    """``settings`` describe the fit in its record."""
    prior = last.prior
    state = last.state
    # The state's own flow goes on training if the run is extended.
    flow = type(last.posterior).restore(last.posterior.layout, last.posterior.state_dict())
    density = Density.within(flow.requires_grad_(False), prior)
    draws = weigh(last, density)
    errors = uncertainty(last, draws)
    predictive, checks = check_round(last, draws, errors)
    state.error = float(errors.mean.nan_to_num(1e3, 1e3).max())
    state.concluded = state.trained_on[-1]
    record = FitRecord.of(
        last.data._replace(notes=(*last.data.notes, *_screened(last))),
        predictive.outputs,
        predictive.context,
        traces=dict(state.traces),
        settings={**settings, "likelihood": last.standings[0].kind},
        simulations=len(state.runs) - state.inherited,
        failures=dict(state.failures),
        diagnostics=Diagnostics(checks),
        candidates=last.standings,
    )
    free = draws.free[: len(draws.heights)]
    mode = highest_point(last.target.log_density, prior.support, free, draws.heights)
    density = density.corrected(prior.support.constrain(free)[0], draws.log_weights)
    return Posterior(
        density, prior.names, prior.dtype, record, errors.mean * errors.sd, mode, evidence(last, draws)
    )


def _screened(last: Round) -> list[str]:
    if not last.idle.any():
        return []
    useful = [name for name, idle in zip(last.data.names, last.idle, strict=True) if not idle]
    return [
        f"{int(last.idle.sum())} outputs showed no effect of the parameters, and were left out. The "
        f'information is in {", ".join(useful)}. The option likelihood="columns" keeps them all.'
    ]
