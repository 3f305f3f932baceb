"""The benchmark's simulators that need files of the reference data, or that only the benchmark uses."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Chi2

from mtsinfer.simulators import Slcp
from mtsinfer.simulators.equations import runge_kutta
from studies.benchmark.data import data_file


class SlcpDistractors(torch.nn.Module):
    """slcp's 8 outputs among 92 from a mixture of multivariate t distributions."""

    @cached_property
    def _noise(self) -> dict[str, Tensor]:
        with np.load(data_file("posteriors/slcp_distractors/noise.npz")) as file:
            return {name: torch.tensor(file[name]) for name in file}

    def forward(self, theta: Tensor) -> Tensor:
        centers, factors = self._noise["centers"].to(theta), self._noise["factors"].to(theta)
        chosen, noise = torch.randint(len(centers), (len(theta),)), torch.randn(len(theta), centers.shape[1])
        noise = noise.to(theta) / (Chi2(2.0).sample((len(theta), 1)) / 2).sqrt()
        for index, (center, factor) in enumerate(zip(centers, factors, strict=True)):
            noise[chosen == index] = center + noise[chosen == index] @ factor.T
        return torch.cat([Slcp()(theta), noise], -1)[:, self._noise["order"].long()]


class LotkaVolterra(torch.nn.Module):
    """Prey at ten times and then predators, from (30, 1), with lognormal noise of 10%."""

    def forward(self, theta: Tensor) -> Tensor:
        rates, signs = theta.double(), theta.new_tensor([1, -1])
        own, coupling = signs * rates[:, [0, 2]], -signs * rates[:, [1, 3]]
        start = rates.new_tensor([30, 1]).log().expand(len(theta), -1)
        logs = runge_kutta(lambda logs: own + coupling * logs.exp().flip(-1), start, 2.1, 9, 60)
        means = logs.mT.flatten(1).exp().clamp(1e-10, 1e4)
        return (means * (0.1 * torch.randn_like(means)).exp()).to(theta.dtype)


class BernoulliGlm(torch.nn.Module):
    """100 draws of a logistic regression, ``raw`` or as their ten sufficient statistics."""

    def __init__(self, raw: bool) -> None:
        super().__init__()
        self.raw = raw

    @cached_property
    def _design(self) -> Tensor:
        return torch.tensor(
            np.loadtxt(data_file("posteriors/bernoulli_glm/design_matrix.csv"), delimiter=",", skiprows=1)
        )

    def forward(self, theta: Tensor) -> Tensor:
        design = self._design.to(theta)
        events = torch.bernoulli((theta @ design.T).sigmoid())
        return events if self.raw else events @ design
