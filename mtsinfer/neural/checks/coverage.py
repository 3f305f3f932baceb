"""Whether runs that were made for any data lie where these data need them."""

from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.neural.checks.uncertainty import Weighted
from mtsinfer.neural.round import Round

_NAME = "coverage"
_MEASURE = "training runs in the posterior's central half"
_REMEDY = "Pass it to fit_posterior as likelihood=, to simulate for these data."
# Fewer runs than this in a posterior's central half leave its likelihood to be guessed from elsewhere.
_LEAST_NEAR = 10
# A condition may lie this share of its range beyond those of the training.
_MARGIN = 0.05


def check_coverage(fit: Round, draws: Weighted) -> Check:
    count = int(fit.near(draws.free, draws.log_q, 0.5).sum())
    trained = fit.state.runs.context
    context = fit.data.context
    if trained is not None and context is not None:
        low, high = trained.aminmax(dim=0)
        margin = _MARGIN * (high - low) + 1e-6 * high.abs()
        if outside := int(((context < low - margin) | (context > high + margin)).any(-1).sum()):
            advice = f"The context of {outside} observations is beyond what the likelihood was trained on."
            return Check(_NAME, _MEASURE, count, "fail", f"{advice} {_REMEDY}")
    if count < _LEAST_NEAR:
        advice = f"The likelihood learned little where these data lie. {_REMEDY}"
        return Check(_NAME, _MEASURE, count, "fail", advice)
    return Check(_NAME, _MEASURE, count, "pass", "The likelihood was trained where these data lie.")
