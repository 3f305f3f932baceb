"""Whether the likelihood that was used is right about runs that it has not seen."""

import torch
from torch import Tensor

from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.neural.round import Round
from mtsinfer.neural.state import Runs
from mtsinfer.neural.trial import Trial

_NAME = "likelihood_fit"
_MEASURE = "miscalibration beyond chance, in sds"
# In standard deviations, beyond what chance gives with the probability _LEVEL.
_LARGEST_MISCALIBRATION = 0.15
_LEVEL = 0.02
_LEAST_RUNS = 8
# The trial scores about this many output values.
_VALUES = 150_000
# In nats, for all the data: an emulator whose log likelihood scatters more than this moves the posterior.
_LARGEST_EMULATION_ERROR = 0.7


def check_likelihood(fit: Round, unseen: Runs) -> Check:
    """A run's output gives a posterior over a few θ. The one that made it must look like a draw of that."""
    if len(unseen) < _LEAST_RUNS:
        advice = f"Only {len(unseen)} held-out runs lie near the posterior. Raise the budget."
        return Check(_NAME, _MEASURE, None, "fail", advice)
    if fit.data.noise:
        return _check_emulator(fit, unseen, fit.data.noise.sizes)
    if not fit.network.form.seen.any():
        return Check(_NAME, _MEASURE, None, "skipped", "The simulator's output never varied.")
    trial = Trial.of(unseen, unseen.theta, _VALUES)
    table = trial.table(fit.pool())
    varying = fit.prior.support.varying
    values = torch.cat([trial.theta[..., varying], table[..., None]], -1)
    errors = _miscalibration(table.softmax(1), values)
    errors += float(torch.special.ndtri(torch.tensor(_LEVEL / 2 / len(errors)))) / len(table) ** 0.5
    value = max(float(errors.max()), 0.0)
    if value <= _LARGEST_MISCALIBRATION:
        advice = f"The likelihood fits {len(table):,} held-out runs near the posterior."
        return Check(_NAME, _MEASURE, value, "pass", advice)
    names = [name for name, varies in zip(fit.prior.names, varying, strict=True) if varies]
    worst = [*names, "how sure it can be"][int(errors.argmax())]
    advice = f"On held-out runs the likelihood misjudges {worst}. Raise the budget, or summarize the output."
    return Check(_NAME, _MEASURE, value, "fail", advice)


def _miscalibration(shares: Tensor, values: Tensor) -> Tensor:
    """How far some ``values`` ``(n, m, q)`` at the true θ lie from their posterior means, on average."""
    misses = values - (shares[..., None] * values).sum(1, keepdim=True)
    variances = (shares[..., None] * misses.square()).sum(1).mean(0)
    # Where the outputs all but name their θ, a single miss would be huge beside the expected ones.
    return misses[:, 0].mean(0).abs() / variances.maximum(misses[:, 0].square().mean(0)).sqrt().clamp(
        min=1e-12
    )


def _check_emulator(fit: Round, unseen: Runs, sizes: int) -> Check:
    """Each run tells how wrong the emulated likelihood is at its θ, under the posterior's noise."""
    theta = fit.prior.support.constrain(fit.posterior.sample(len(unseen)))[0]
    own = fit.prior.dim - sizes
    unseen = unseen.at(torch.cat([unseen.theta[:, :own], theta[:, own:]], 1))
    errors = fit.network.errors(unseen).nan_to_num(-1e3, -1e3, -1e3).sum(-1)
    # The quartiles' distance, as a standard deviation. Each observation shares the emulator's error.
    scatter = float(errors.quantile(errors.new_tensor([0.25, 0.75])).diff()) / 1.349
    value = scatter * len(fit.data.values) ** 0.5
    measure = "scatter of the emulated log likelihood"
    if value <= _LARGEST_EMULATION_ERROR:
        advice = f"The emulator fits {len(unseen)} held-out runs near the posterior."
        return Check(_NAME, measure, value, "pass", advice)
    advice = (
        "The emulator misses held-out runs by too much for this noise. Raise the budget, and check that the "
        "simulator is smooth and has no noise of its own."
    )
    return Check(_NAME, measure, value, "fail", advice)
