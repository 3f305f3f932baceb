"""Evidence, discrete posteriors and the neural MLE, each against its exact value.

python -m studies.likelihood.exact [evidence] [discrete] [mle] [--seeds 0 1 2]
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Beta,
    Binomial,
    Exponential,
    Gamma,
    LogNormal,
    Normal,
    Poisson,
    Uniform,
)

from mtsinfer import fit_mle, fit_posterior, read_observations, simulators
from mtsinfer.seeding import seeded
from studies.benchmark.data import data_file

_NODES, _ARRIVALS, _MOST_SERVERS = 400, 60, 8


class Exact(NamedTuple):
    """``log_joint`` is log(prior × likelihood × the cell's size) on a grid of ``values`` by others."""

    simulator: Callable[..., Tensor]
    prior: Any
    observed: Tensor
    log_joint: Tensor
    values: Tensor | None = None

    @property
    def log_evidence(self) -> float:
        return float(self.log_joint.flatten().logsumexp(0))

    def total_variation(self, draws: Tensor) -> float:
        assert self.values is not None
        exact = (self.log_joint.logsumexp(1) - self.log_evidence).exp()
        return float(((draws[:, :1] == self.values).double().mean(0) - exact).abs().sum() / 2)


def _from_laws(laws: Callable[[Tensor, Tensor], list[Any]], rows: int, fails: bool = False) -> Exact:
    """Independent outputs with these ``laws``, given a level and a positive spread."""
    prior = {"level": Uniform(-2.0, 2.0), "spread": Uniform(0.3, 2.0)}

    def simulator(theta: Tensor) -> Tensor:
        outputs = torch.stack([law.sample() for law in laws(*theta.double().T)], -1)
        return outputs.where((torch.rand(len(theta), 1) < theta[:, :1].sigmoid()) | (not fails), torch.nan)

    with seeded(3, "data"):
        observed = simulator(torch.tensor([0.4, 0.9]).expand(10 * rows, -1))
    observed, middles = (
        observed[observed.isfinite().all(-1)][:rows],
        (torch.arange(_NODES).double() + 0.5) / _NODES,
    )
    level, spread = torch.cartesian_prod(*(each.icdf(middles) for each in prior.values())).T
    densities = sum(
        law.log_prob(column[:, None]).sum(0)
        for law, column in zip(laws(level, spread), observed.T, strict=True)
    )
    return Exact(
        simulator, prior, observed, densities + fails * rows * level.sigmoid().log() - 2 * math.log(_NODES)
    )


EVIDENCE: dict[str, Callable[[], Exact]] = {
    "continuous": lambda: _from_laws(lambda a, b: [Normal(a, b), LogNormal(a / 2, b)], 5),
    "other units": lambda: _from_laws(
        lambda a, b: [Normal(3e6 + 1e4 * a, 1e4 * b), Gamma(2 * b, 1e5 * a.exp())], 5
    ),
    "counts": lambda: _from_laws(lambda a, b: [Poisson(3 * a.exp()), Binomial(500, b / 2.5)], 5),
    "mixed": lambda: _from_laws(lambda a, b: [Bernoulli(logits=a), Exponential(b), Poisson(4 * b)], 10),
    "failing": lambda: _from_laws(lambda a, b: [Normal(a, b)], 5, fails=True),
}


def binomial_size() -> Exact:
    """Five counts out of an unknown number of trials, with an uncertain chance."""
    observed, sizes = torch.tensor([7.0, 9, 6, 8, 10]), torch.arange(1, 60).double()
    chances = (torch.arange(_NODES).double() + 0.5) / _NODES
    counts = stats.binom.logpmf(observed[:, None, None], sizes[:, None], chances).sum(0)
    log_joint = torch.from_numpy(counts) + Beta(4.0, 6.0).log_prob(chances) - math.log(len(sizes) * _NODES)
    prior = {"size": stats.randint(1, 60), "chance": Beta(4.0, 6.0)}
    return Exact(
        lambda theta: Binomial(theta[:, :1], theta[:, 1:]).sample(), prior, observed, log_joint, sizes
    )


def loss_system() -> Exact:
    """How many of 60 callers find all servers busy, on each of three days that start idle."""

    def simulator(theta: Tensor) -> Tensor:
        servers, load = theta.T
        free_at = torch.zeros(len(theta), _MOST_SERVERS).where(
            torch.arange(_MOST_SERVERS) < servers[:, None], torch.inf
        )
        now, lost = torch.zeros(2, len(theta))
        for gap, service in torch.empty(_ARRIVALS, 2, len(theta)).exponential_():
            now = now + gap / load
            earliest, server = free_at.min(-1, keepdim=True)
            lost = lost + (earliest[:, 0] > now)
            free_at = free_at.scatter(
                -1, server, earliest.where(earliest > now[:, None], (now + service)[:, None])
            )
        return lost[:, None]

    observed, servers = torch.tensor([11, 15, 8]), torch.arange(1, _MOST_SERVERS + 1)
    loads = 3 + 3 * (torch.arange(60).double() + 0.5) / 60
    log_joint = torch.stack([_losses(int(each), loads)[:, observed].log().sum(-1) for each in servers])
    prior = {"servers": stats.randint(1, _MOST_SERVERS + 1), "load": Uniform(3.0, 6.0)}
    return Exact(
        simulator, prior, observed.double(), log_joint - math.log(log_joint.numel()), servers.double()
    )


def _losses(servers: int, loads: Tensor) -> Tensor:
    """The distribution of the number lost, from the Markov chain of the busy servers at each arrival."""
    chances = torch.zeros(servers + 1, len(loads), _ARRIVALS + 1).double()
    chances[0, :, 0] = 1
    for _ in range(_ARRIVALS):
        for busy in range(servers, 0, -1):
            leaving = chances[busy] * (busy / (busy + loads))[:, None]
            chances[busy], chances[busy - 1] = chances[busy] - leaving, chances[busy - 1] + leaving
        full, chances = chances[servers].roll(1, -1), torch.cat([0 * chances[:1], chances[:-1]])
        chances[servers] += full
    return chances.sum(0)


def evidence(seed: int) -> None:
    for name, make in EVIDENCE.items():
        problem = make()
        posterior = fit_posterior(*problem[:3], seed=seed)
        error = posterior.log_evidence - problem.log_evidence
        print(f"{name}, seed {seed}: log evidence off by {error:+.3f} ± {posterior.log_evidence_error:.3f}")


def discrete(seed: int) -> None:
    for make in (binomial_size, loss_system):
        problem = make()
        posterior = fit_posterior(*problem[:3], seed=seed)
        distance, error = (
            problem.total_variation(posterior.sample(200_000)),
            posterior.log_evidence - problem.log_evidence,
        )
        print(
            f"{make.__name__}, seed {seed}: total variation {distance:.3f}, log evidence off by {error:+.3f}"
        )


def mle(seed: int) -> None:
    """The exact estimate and its standard errors are by quadrature."""
    exact, errors = torch.tensor([[0.05297, 0.75481, 0.47787], [0.0148, 0.0151, 0.0224]])
    returns, start = read_observations(data_file("real/sp500_returns.csv")), time.process_time()
    estimate = fit_mle(
        simulators.ScaleMixture(), returns, ([-1, 0.1, 0], [1, 3, 1.5]), method="neural", seed=seed
    )
    off, ratios = (
        ((estimate.theta - exact) / errors).numpy().round(2),
        (estimate.stderr / errors).numpy().round(2),
    )
    failed = [name for name, check in estimate.diagnostics.items() if not check.ok]
    print(
        f"S&P 500, seed {seed}: off by {off} standard errors, which are {ratios} of the exact ones; "
        f"{estimate.record.simulations:,} runs, {time.process_time() - start:.0f} s, failed {failed}"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (evidence, discrete, mle)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(3))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for chosen in arguments.parts:
        for each_seed in arguments.seeds:
            parts[chosen](each_seed)
