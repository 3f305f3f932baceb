import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mtsinfer.data.relations import Relations
from mtsinfer.events import Events
from studies.logs import problems

LENGTHS = st.lists(st.integers(0, 60), min_size=1, max_size=12)


def numbered(lengths):
    return [100.0 * log + np.arange(2.0 * length).reshape(-1, 2) for log, length in enumerate(lengths)]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(LENGTHS, LENGTHS, st.randoms())
def test_choosing_joining_and_blocking_keep_every_row(first, second, random):
    tables = numbered(first) + [-table for table in numbered(second)]
    events = Events.of(tables[: len(first)], 2).followed_by(Events.of(tables[len(first) :], 2))
    picks = [random.randrange(len(tables)) for _ in range(5)]
    chosen = events[torch.tensor(picks)]
    assert [table.tolist() for table in chosen.compact().tables()] == [
        tables[pick].tolist() for pick in picks
    ]
    found = {}
    for block in chosen.blocks():
        for log, rows, real in zip(block.logs.tolist(), block.rows, block.real, strict=True):
            found[log] = rows[real].tolist()
    assert [found[place] for place in range(5)] == [tables[pick].tolist() for pick in picks]


def distances(runs, observed):
    """The relations in the ``runs``, and the distances of the ``observed`` table's free columns."""
    width = observed.shape[1]
    data = Events.of([observed], width)
    relations = Relations.fit(Events.of(runs, width), data)
    block = relations.arranged(next(data.blocks()))
    return relations, relations.distances(block.rows)[0][:, relations.free].numpy()


def test_the_service_times_of_three_clerks_are_found_from_arrivals_and_departures():
    rng = np.random.default_rng(0)
    runs = [problems.simulate_counter(np.array([0.7, 3.5, 0.5]), rng).to_numpy() for _ in range(40)]
    arrived = np.array([1.0, 2, 3, 4, 5, 20])
    services = np.array([9.0, 4, 7.5, 2, 3, 1])
    # The fourth waits for the second to leave at 6, and the fifth for the fourth at 8.
    left = np.array([1, 2, 3, 6, 8, 20]) + services
    relations, found = distances(runs, np.c_[left, arrived][left.argsort()])
    assert relations.order == [1, 0]
    np.testing.assert_allclose(found, np.c_[np.diff(arrived, prepend=0), services])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_columns_that_follow_from_the_others_are_not_modelled(dtype):
    def records(rng):
        arrived = rng.exponential(1.0, rng.integers(20, 60)).cumsum()
        service = rng.exponential(0.8, len(arrived))
        wait = np.zeros(len(arrived))
        for at in range(1, len(wait)):
            wait[at] = max(wait[at - 1] + service[at - 1] - arrived[at] + arrived[at - 1], 0)
        rows = np.c_[
            np.arange(len(wait)), wait, arrived, service, arrived + wait + service, np.ones(len(wait))
        ]
        return rows.astype(dtype).astype(float)

    rng = np.random.default_rng(1)
    observed = records(rng)
    _, found = distances([records(rng) for _ in range(60)], observed)
    np.testing.assert_allclose(found, np.c_[np.diff(observed[:, 2], prepend=0), observed[:, 3]], atol=1e-4)


def test_a_clock_far_from_zero_keeps_its_waits():
    rng = np.random.default_rng(4)
    runs = [1.7e9 + np.sort(rng.uniform(0, 600, (rng.poisson(30), 1)), 0) for _ in range(60)]
    np.testing.assert_allclose(distances(runs, runs[0])[1][1:], np.diff(runs[0], axis=0))


def test_a_walk_that_ends_at_a_barrier_keeps_its_order():
    def walk(rng):
        path = rng.normal(1.0, 1.0, 200).cumsum()
        return path[: np.argmax(path > 30) + 1, None]

    rng = np.random.default_rng(2)
    observed = walk(rng)
    relations, found = distances([walk(rng) for _ in range(60)], observed)
    assert relations.times == 0
    np.testing.assert_allclose(found[1:, 0], np.diff(observed[:, 0]))


def test_unsorted_times_are_sorted_where_the_data_are():
    rng = np.random.default_rng(3)
    runs = [rng.uniform(0, 10, (rng.poisson(30), 1)) for _ in range(60)]
    assert distances(runs, runs[0])[0].times == 0
    assert distances(runs, np.sort(runs[0], 0))[0].times == 1
