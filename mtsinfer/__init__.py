"""Simulation-based inference by multi-timescale stochastic approximation.

The names in ``__all__`` are public. Each is imported on first use, so that loading a saved posterior
does not pay for Lightning or Hydra.
"""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

_HOMES = {
    "Calibration": "api.calibration",
    "Estimate": "results.estimate",
    "ExternalProgram": "running.external",
    "InputError": "errors",
    "LatentModel": "simulators.latent",
    "LearnedLikelihood": "neural.learned",
    "Posterior": "results.posterior",
    "compare": "results.evidence",
    "fit_likelihood": "api.likelihood",
    "fit_mle": "api.mle",
    "fit_posterior": "api.posterior",
    "load": "api.loading",
    "optimize": "decisions.optimization",
    "per_group": "priors.per_group",
    "read_observations": "readers",
    "run_sbc": "api.sbc",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in ("decisions", "simulators"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
