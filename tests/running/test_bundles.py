from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtsinfer.running import bundles
from mtsinfer.running.chunks import Inputs


@given(st.integers(0, 500), st.integers(0, 100))
def test_bundles_hold_each_chunk_once_and_end_singly(chunks, longest):
    parts = bundles.bundles(chunks, longest)
    assert [index for part in parts for index in part] == list(range(chunks))
    assert all(len(part) <= max(longest, 1) for part in parts)
    assert all(len(part) == 1 for part in parts[-8:])


@pytest.mark.parametrize(("seconds", "largest"), [(1 / 16, 8), (60, 1)])
def test_only_chunks_known_to_be_short_travel_together(monkeypatch, seconds, largest):
    class Watched(ThreadPoolExecutor):
        def submit(self, function, items):
            sizes.append(len(items))
            return super().submit(function, items)

    monkeypatch.setattr(bundles, "perf_counter", count(0, seconds).__next__)
    bundler, work = bundles.Bundler(), [(Inputs(np.zeros((2, 1)), None), seed) for seed in range(100)]
    with Watched(1) as executor:
        for expected in (1, largest):
            sizes = []
            results = dict(bundler.map_as_completed(lambda item: -item[1], work, executor))
            assert results == {seed: -seed for seed in range(100)}
            assert max(sizes) == expected


def test_the_longest_runs_start_first(monkeypatch):
    def run(item):
        started.append(seconds := np.exp(item[0].theta[0, 1]))
        clock[0] += seconds
        return item[1]

    clock, generator, bundler = [0.0], np.random.default_rng(0), bundles.Bundler()
    monkeypatch.setattr(bundles, "perf_counter", lambda: clock[0])
    with ThreadPoolExecutor(1) as executor:
        for _ in range(2):
            started, work = [], [(Inputs(generator.normal(size=(1, 3)), None), seed) for seed in range(40)]
            assert dict(bundler.map_as_completed(run, work, executor)) == {seed: seed for seed in range(40)}
    assert min(started[:5]) > np.median(started) > max(started[-5:])
