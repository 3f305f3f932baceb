"""Posteriors for a differentiable model, behind ``fit_posterior``."""

import math

from torch import Tensor

from mtsinfer.api.differentiable import closing_draws, fit_record, latent_data, recursion
from mtsinfer.diagnostics.identifiability import DRAWS, check_identifiability
from mtsinfer.differentiable.nested import nested_module
from mtsinfer.differentiable.settings import NestedMts, NestedSts, PaperNestedMts, PaperNestedSts
from mtsinfer.differentiable.spaces import PriorSpace
from mtsinfer.errors import InputError
from mtsinfer.fitting.job import Job
from mtsinfer.priors import Prior
from mtsinfer.results.posterior import Posterior
from mtsinfer.sampling.density import Density

METHODS: dict[str, NestedMts | PaperNestedMts] = {
    "nested_mts": NestedMts(),
    "nested_sts": NestedSts(),
    "nested_mts_paper": PaperNestedMts(),
    "nested_sts_paper": PaperNestedSts(),
}

# The least budget for each parameter, and the climbs from different starts that look for separate modes.
_LEAST_DRAWS, _CLIMBS = 2000, 8


def fit_nested(job: Job, prior: Prior) -> Posterior:
    """Run Algorithm 2."""
    if not (prior.fills and prior.support.plain):
        raise InputError(
            f"method={job.method!r} follows gradients, so it takes no constraint and no discrete or constant "
            'parameter. Use method="neural".'
        )
    data = latent_data(job, least_budget=_LEAST_DRAWS * (prior.dim + 1))
    space, identity = PriorSpace(prior, data.values[:, 0]), {"prior": prior.fingerprint()}
    with recursion(job, data, space, prior.names, identity, nested_module, _CLIMBS) as module:
        flow, checks = module.conclude(closing_draws(job))

        def draw(count: int) -> Tensor:
            return prior.support.constrain(flow.sample(count))[0]

        draws = draw(DRAWS)
        # In posterior sds: the recursion's late movement, and the family's distance from the exact posterior.
        errors = [
            math.inf if check.value is None else check.value for check in checks if check.name != "reach"
        ]
        mc_error = math.hypot(*errors) * prior.support.unrolled(draws.detach()).std(0)
        checks.append(check_identifiability(draws, prior))
        record = fit_record(job, data, module, draw, checks)
        return job.deliver(
            Posterior(Density(flow, prior.support), prior.names, prior.dtype, record, mc_error)
        )
