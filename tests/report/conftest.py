import pytest
import torch

from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.priors.support import Support
from mtsinfer.results.estimate import Estimate
from mtsinfer.results.posterior import Posterior
from mtsinfer.results.record import FitRecord
from mtsinfer.sampling.density import Density


def _record(observed=None, predictive=None, output_names=None, **changes):
    generator = torch.Generator().manual_seed(0)
    if observed is None:
        observed = torch.linspace(0, 3, 8, dtype=torch.float64)[None]
    if predictive is None:
        predictive = observed.mean(0) + torch.randn(300, observed.shape[1], generator=generator)
    steps = torch.arange(1.0, 41.0)
    fields = {
        "output_names": output_names or [f"day_{day}" for day in range(observed.shape[1])],
        "traces": {
            "fast/loss": torch.stack([steps, 1 / steps], 1),
            "slow/loss": torch.stack([steps, -steps.log()], 1),
        },
        "settings": {"method": "neural", "budget": 1000, "options": {"rounds": 4}},
        "simulations": 1000,
        "diagnostics": Diagnostics([Check("misspecification", "tail probability", 0.4, "pass", "It fits.")]),
    }
    return FitRecord(observed=observed.double(), predictive=predictive.double(), **(fields | changes))


def _gaussian(mean=(1.0, -2.0), covariance=((0.25, 0.6), (0.6, 4.0)), names=None, **record):
    mean, covariance = (torch.as_tensor(each, dtype=torch.float64) for each in (mean, covariance))
    flow = PosteriorFlow.gaussian(mean, torch.linalg.cholesky(covariance))
    everywhere = Support(torch.full_like(mean, -torch.inf), torch.full_like(mean, torch.inf))
    names = names or [f"theta_{index}" for index in range(1, len(mean) + 1)]
    return Posterior(Density(flow, everywhere), names, torch.float64, _record(**record))


def _estimate(theta, covariance):
    theta, covariance = (torch.as_tensor(each, dtype=torch.float64) for each in (theta, covariance))
    record = _record(torch.randn(200, 1), torch.randn(500, 1))
    return Estimate(theta, covariance, 0.01 * covariance.diagonal().sqrt(), ["scale", "shape"], record)


@pytest.fixture(scope="session")
def make_estimate():
    return _estimate


@pytest.fixture(scope="session")
def make_record():
    return _record


@pytest.fixture(scope="session")
def make_posterior():
    """Builds a posterior that is exactly a given Gaussian, without a fit."""
    return _gaussian
