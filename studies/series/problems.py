"""Problems with a published or precomputed reference posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Beta, HalfCauchy, HalfNormal, LogNormal, Normal, Uniform

from mtsinfer import Posterior, fit_posterior, read_observations, simulators
from studies.benchmark import tasks


@dataclass(frozen=True)
class Problem:
    """``reference`` gives draws of the true posterior, and ``arguments`` go to ``fit_posterior``."""

    simulator: Callable[..., Any]
    prior: Any
    observed: Any
    reference: Callable[[], Tensor]
    budget: int = 10_000
    arguments: dict[str, Any] = field(default_factory=dict)

    def fit(self, seed: int, **more: Any) -> Posterior:
        arguments = {"budget": self.budget, "seed": seed, **self.arguments, **more}
        return fit_posterior(self.simulator, self.prior, self.observed, **arguments)


def _shared(
    name: str, simulator: Callable[..., Any], prior: Any, budget: int = 10_000, **arguments: Any
) -> Problem:
    observed = tasks.data_file(f"posteriors/{name}/1/observation.csv")
    return Problem(simulator, prior, observed, lambda: tasks.reference(name, 1), budget, arguments)


def simulate_garch(theta: Tensor, steps: int = 200) -> Tensor:
    mean, floor, reaction, memory = theta.unbind(-1)
    variance, shocks = torch.full_like(mean, 0.25), []
    for noise in torch.randn(steps, len(theta)):
        shocks.append(variance.sqrt() * noise)
        variance = floor + reaction * shocks[-1] ** 2 + memory * variance
    return (mean + torch.stack(shocks)).T


def garch() -> Problem:
    prior = {"mu": Uniform(0, 10), "alpha0": Uniform(0, 6), "alpha1": Uniform(0, 1), "beta1": Uniform(0, 1)}
    return _shared("garch", simulate_garch, prior, constraint=lambda alpha1, beta1: alpha1 + beta1 < 1)


def arma() -> Problem:
    def simulator(theta: Tensor) -> Tensor:
        mean, ar, ma, sd = theta.unbind(-1)
        noise, path = sd * torch.randn(200, len(theta)), [mean]
        for shock in noise + ma * torch.cat([0 * noise[:1], noise[:-1]]):
            path.append(mean + ar * path[-1] + shock)
        return torch.stack(path[1:], 1)

    prior = {
        "mu": Uniform(-1, 1),
        "phi": Uniform(-1, 1.05),
        "theta": Uniform(-1, 1),
        "sigma": Uniform(0.01, 1.01),
    }
    return _shared("arma", simulator, prior)


def markov_chain(stay: Tensor, steps: int) -> Tensor:
    """``(B, steps)`` states, 0 or 1, from an even start and the two chances of staying ``(B, 2)``."""
    states = [torch.randint(2, (len(stay), 1))]
    for chance in torch.rand(steps - 1, len(stay), 1):
        states.append(states[-1] ^ (chance > stay.gather(1, states[-1])))
    return torch.cat(states, 1)


def hmm() -> Problem:
    def simulator(theta: Tensor) -> Tensor:
        return theta[:, 2:].gather(1, markov_chain(theta[:, :2], 100)) + torch.randn(len(theta), 100)

    prior = {"stay_1": Uniform(0, 1), "stay_2": Uniform(0, 1), "mu_1": Normal(3, 1), "mu_2": Normal(10, 1)}
    return _shared("hmm", simulator, prior)


def queue_log() -> Problem:
    return _shared("queue_log", simulators.QueueLog(1000), [Uniform(0.1, 2), Uniform(0.3, 3)])


def lynx_hare() -> Problem:
    rate, coupling = stats.truncnorm(-2, float("inf"), 1, 0.5), stats.truncnorm(-1, float("inf"), 0.05, 0.05)
    start, noise = LogNormal(torch.tensor(10.0).log(), 1), LogNormal(-1, 1)
    return _shared(
        "lynx_hare", simulators.LynxHare(), [rate, coupling, rate, coupling, start, start, noise, noise]
    )


def lynx_hare_equations() -> Problem:
    """The reference's last two parameters are the noise's sizes, there with another prior."""
    noisy = lynx_hare()
    return Problem(
        simulators.LynxHareEquations(),
        noisy.prior[:6],
        noisy.observed,
        noisy.reference,
        2000,
        {"noise": "lognormal"},
    )


def volatility() -> Problem:
    returns = read_observations(tasks.data_file("real/sp500_returns.csv"))
    prior = [Uniform(-3, 3), Uniform(0.5, 0.999), Uniform(0.01, 1)]
    return Problem(
        simulators.Volatility(len(returns)), prior, returns, lambda: tasks.reference("volatility", 1), 5000
    )


def brightness() -> Problem:
    prior = [Uniform(-3, 3), Uniform(0, 10), Uniform(0.5, 3), Uniform(0.2, 0.8), Uniform(0.1, 0.6)]
    return _shared("brightness", simulators.Diffusion(), prior, 500_000, context="strength")


def kid_scores() -> Problem:
    def simulator(theta: Tensor, context: Tensor) -> Tensor:
        return theta[:, :1] + theta[:, 1:2] * context + theta[:, 2:] * torch.randn_like(context)

    prior = {"intercept": Uniform(-100, 100), "slope": Uniform(-2, 2), "sigma": HalfCauchy(2.5)}
    return _shared("kid_scores", simulator, prior, 200_000, context="mother_iq")


def normal_mixture() -> Problem:
    def simulator(theta: Tensor) -> Tensor:
        first = torch.rand(len(theta), 1) < theta[:, 4:]
        draws = theta[:, :2] + theta[:, 2:4] * torch.randn(len(theta), 2)
        return draws[:, :1].where(first, draws[:, 1:])

    prior = [Normal(0, 2), Normal(0, 2), HalfNormal(2), HalfNormal(2), Beta(5, 5)]
    return _shared(
        "normal_mixture", simulator, prior, 200_000, constraint=lambda theta: theta[:, 0] < theta[:, 1]
    )


def eight_schools() -> Problem:
    table = pd.read_csv(tasks.data_file("posteriors/eight_schools/1/observation.csv"))
    errors = torch.tensor(table["standard_error"].to_numpy(), dtype=torch.float32)
    prior = {
        "mu": Normal(0, 5),
        "tau": HalfCauchy(5),
        "effect": lambda mu, tau: Normal(mu[:, None].expand(-1, 8), tau[:, None]),
    }
    return Problem(
        lambda theta: Normal(theta[:, 2:], errors).sample(),
        prior,
        table["estimate"].to_numpy(),
        lambda: tasks.reference("eight_schools", 1),
    )


SHARED = (
    queue_log,
    garch,
    arma,
    hmm,
    lynx_hare,
    volatility,
    brightness,
    kid_scores,
    normal_mixture,
    eight_schools,
    lynx_hare_equations,
)
