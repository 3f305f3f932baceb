"""Tandem queues: customers pass through first-in, first-out stages with unlimited waiting room."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma

from mtsinfer.errors import InputError, whole_number
from mtsinfer.seeding import seeded
from mtsinfer.simulators.base import Simulator, numbered

Parameters = Mapping[str, Tensor]
Duration = float | str | Distribution | Callable[[Parameters], Tensor | Distribution]


@dataclass(frozen=True)
class Stage:
    """``servers`` servers who share one line.

    ``service`` is a number, a parameter's name, a distribution, or a function that takes the parameters
    by name, each ``(B, 1)``, and returns a tensor or a distribution.
    """

    service: Duration
    servers: int = 1

    def __post_init__(self) -> None:
        whole_number(self.servers, "servers", minimum=1)


class TandemQueue(Simulator):
    """Poisson arrivals into an empty system. Output i is the time at which the i-th to arrive leaves.

    Example:
        >>> from torch.distributions import Exponential
        >>> stages = [Stage(lambda p: Exponential(p["rate"]), servers=2), Stage("packing")]
        >>> queue = TandemQueue(stages, ["rate", "packing"], customers=5, arrival_rate=1.0)
        >>> queue(torch.tensor([[0.7, 0.2]])).shape
        torch.Size([1, 5])

    Args:
        arrival_rate: a number or a parameter's name.
        clock_error: the standard deviation of the normal error with which each time is read.
    """

    context_by_step = True

    def __init__(
        self,
        stages: Sequence[Stage],
        parameter_names: Sequence[str],
        customers: int,
        arrival_rate: float | str,
        clock_error: float = 0.0,
    ) -> None:
        super().__init__()
        for name in (arrival_rate, *(stage.service for stage in stages)):
            if isinstance(name, str) and name not in parameter_names:
                raise InputError(f"The queue uses the parameter {name!r}. Add it to parameter_names.")
        self.stages = tuple(stages)
        self.parameter_names = tuple(parameter_names)
        self.output_names = numbered("order", whole_number(customers, "customers", minimum=1))
        self.arrival_rate = arrival_rate
        self.clock_error = clock_error

    def forward(self, theta: Tensor, context: Tensor | None = None) -> Tensor:
        """``context`` ``(B, n)`` holds known arrival times, of any number of customers."""
        if theta.shape[-1] != len(self.parameter_names):
            raise InputError(f"The queue takes {self.parameter_names}, but got {theta.shape[-1]} values.")
        times = self.completions(dict(zip(self.parameter_names, theta.split(1, -1), strict=True)), context)
        return times + self.clock_error * torch.randn_like(times)

    def completions(self, parameters: Parameters, arrivals: Tensor | None = None) -> Tensor:
        """Exact completion times. A parameter is ``(B, 1)``, or ``(B, customers)`` to vary by customer."""
        first = parameters[self.parameter_names[0]]
        blank = first.new_empty(
            len(first), len(self.output_names) if arrivals is None else arrivals.shape[-1]
        )
        if arrivals is None:
            rate = _draw(self.arrival_rate, parameters, blank)
            arrivals = (torch.empty_like(blank).exponential_() / rate).cumsum(-1)
        times = arrivals.to(blank).expand_as(blank)
        for stage in self.stages:
            times = serve(times, _draw(stage.service, parameters, blank), stage.servers)
        return times


class FoodQueue(TandemQueue):
    """The restaurant of Li and Peng, section 5.3.2: a clerk, three ``cooks`` and a packer serve ten orders.

    The clock error gives the likelihood a density: without it a busy packer leaves gaps of exactly
    ``pack_time``. The clerk's time is Gamma(``clerk_shape``, ``clerk_rate``). With the orders' arrival times
    as the context, it serves those orders, however many they are.
    """

    def __init__(self, clerk_shape: float = 3.0, clerk_rate: float = 2.0, cooks: int = 3) -> None:
        clerk = Gamma(float(clerk_shape), float(clerk_rate))
        stages = [Stage(clerk), Stage("cook_time", servers=cooks), Stage("pack_time")]
        super().__init__(stages, ("cook_time", "pack_time"), customers=10, arrival_rate=2.0, clock_error=0.1)


class FoodQueueDay(FoodQueue):
    """The same restaurant over a whole day, with a row for each order: when it came, and when it was ready.

    Orders come at the rate ``order_rate`` until ``closing``, so their number varies from run to run.
    """

    context_by_step = False

    def __init__(self, closing: float = 480.0, cooks: int = 3) -> None:
        super().__init__(cooks=cooks)
        self.closing = closing
        self.parameter_names = ("order_rate", "cook_time", "pack_time")
        self.output_names = ("ordered", "ready")

    def forward(self, theta: Tensor) -> list[Tensor]:  # type: ignore[override]
        counts = torch.poisson(theta[:, 0] * self.closing).long()
        # Orders that never come stand last in every line, and delay nobody.
        unused = torch.arange(max(int(counts.max()), 1), device=theta.device) >= counts[:, None]
        ordered = (self.closing * torch.rand_like(unused, dtype=theta.dtype)).masked_fill(unused, torch.inf)
        ordered = ordered.sort().values
        logs = torch.stack([ordered, super().forward(theta, ordered)], -1)
        return [log[:count] for log, count in zip(logs, counts.tolist(), strict=True)]


def serve(arrivals: Tensor, services: Tensor, servers: int) -> Tensor:
    """Departure times from one stage, ``(B, n)`` like both arguments and in the same order of customers."""
    # Customers may have overtaken each other upstream; the line is in their order of arrival here.
    arrivals, line = arrivals.sort(dim=-1, stable=True)
    services = services.gather(-1, line)
    free_at = arrivals.new_zeros(len(arrivals), servers)
    departures = []
    for arrival, service in zip(arrivals.split(1, -1), services.split(1, -1), strict=True):
        earliest, server = free_at.min(-1, keepdim=True)
        departures.append(torch.maximum(arrival, earliest) + service)
        free_at = free_at.scatter(-1, server, departures[-1])
    return torch.empty_like(arrivals).scatter(-1, line, torch.cat(departures, -1))


def paper_orders(seed: int = 0, clerk_shape: float = 3.0, clerk_rate: float = 2.0) -> tuple[Tensor, Tensor]:
    """Ten orders as the paper makes them, each with its own cooking and packing time.

    Returns:
        The completion times in the order in which they happen, ``(1, 10)``, and the orders' own
        parameters, ``(10, 2)``, drawn from Gamma(4, rate 2) and Gamma(1, rate 1).
    """
    queue = FoodQueue(clerk_shape, clerk_rate)
    with seeded(seed, "paper orders"):
        own = Gamma(torch.tensor([4.0, 1.0]), torch.tensor([2.0, 1.0])).sample((10,))
        times = queue.completions({"cook_time": own[None, :, 0], "pack_time": own[None, :, 1]}).sort().values
        return times + queue.clock_error * torch.randn_like(times), own


def poisson_arrivals(count: int, rate: float, seed: int = 0) -> Tensor:
    """The arrival times of ``count`` customers, ``(count,)``."""
    with seeded(seed, "arrivals"):
        return torch.empty(whole_number(count, "count", 1)).exponential_(rate).cumsum(0)


def paper_observation(seed: int = 0, clerk_shape: float = 3.0, clerk_rate: float = 2.0) -> Tensor:
    """The completion times of :func:`paper_orders`."""
    return paper_orders(seed, clerk_shape, clerk_rate)[0]


def _draw(duration: Duration, parameters: Parameters, blank: Tensor) -> Tensor:
    value = duration(parameters) if callable(duration) else duration
    if isinstance(value, str):
        return parameters[value].expand_as(blank)
    if isinstance(value, Distribution):
        return value.expand(blank.shape).sample().to(blank)
    return torch.as_tensor(value, dtype=blank.dtype, device=blank.device).expand_as(blank)
