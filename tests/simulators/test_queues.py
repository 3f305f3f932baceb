import pytest
import simpy
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Exponential

from mtsinfer import InputError
from mtsinfer.simulators import FoodQueue, Stage, TandemQueue
from mtsinfer.simulators.queues import paper_observation, serve


def simpy_departures(arrivals, services, servers):
    environment = simpy.Environment()
    stages, departures = [simpy.Resource(environment, count) for count in servers], [None] * len(arrivals)

    def customer(index):
        yield environment.timeout(arrivals[index])
        for stage, times in zip(stages, services, strict=True):
            with stage.request() as turn:
                yield turn
                yield environment.timeout(times[index])
        departures[index] = environment.now

    for index in range(len(arrivals)):
        environment.process(customer(index))
    environment.run()
    return departures


def both_departures(servers, customers):
    times = Exponential(2.0).sample((1, customers)).double().cumsum(-1)
    services = Exponential(0.7).sample((len(servers), 1, customers)).double()
    expected = simpy_departures(times[0].tolist(), services[:, 0].tolist(), servers)
    for stage, count in zip(services, servers, strict=True):
        times = serve(times, stage, count)
    return times[0], expected


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.integers(1, 25))
def test_stages_equal_simpy_on_the_same_random_times(servers, customers):
    times, expected = both_departures(servers, customers)
    assert times.tolist() == pytest.approx(expected)


def test_customers_overtake_as_in_simpy():
    times, expected = both_departures([3, 1, 2], 40)
    assert (times.diff() < 0).any()
    assert times.tolist() == pytest.approx(expected)


def test_the_first_order_never_waits():
    first = FoodQueue()(torch.tensor([[2.0, 1.0]]).expand(20_000, 2))[:, 0]
    assert abs(first.mean() - (0.5 + 1.5 + 2 + 1)) < 4 * first.std() / 20_000**0.5


def test_a_busy_packer_spaces_the_orders_up_to_the_clock_error():
    gaps = FoodQueue()(torch.tensor([[1.0, 14.0]]).expand(5000, 2)).diff()[:, -1]
    assert abs(gaps.mean() - 14) < 4 * 0.02**0.5 / 5000**0.5
    assert gaps.std() == pytest.approx(0.02**0.5, rel=4 / 10_000**0.5)


def test_an_unknown_parameter_is_refused():
    with pytest.raises(InputError, match="packing"):
        TandemQueue([Stage("packing")], ["rate"], customers=3, arrival_rate="rate")


def test_the_papers_observation_depends_on_its_seed_alone():
    assert torch.equal(paper_observation(1), paper_observation(1))
    assert not torch.equal(paper_observation(1), paper_observation(2))
