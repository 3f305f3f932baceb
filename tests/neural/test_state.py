"""How runs are added to a fit's state."""

import torch

from mtsinfer.neural.state import NeuralState, Runs


def some_runs(count):
    return Runs(torch.rand(count, 1).double(), torch.rand(count, 3).double())


def test_planned_runs_are_added_without_copying_the_earlier_ones():
    parts = [some_runs(4) for _ in range(4)]
    state = NeuralState.empty(1)
    places = []
    for part in parts:
        state.add(part, {}, planned=12)
        places.append(state.runs.outputs.data_ptr())
    assert places[1] == places[2] != places[3]
    assert torch.equal(state.runs.outputs, torch.cat([part.outputs for part in parts]))


def test_two_fits_that_start_from_the_same_runs_keep_their_own():
    first = NeuralState.empty(1)
    for _ in range(2):
        first.add(some_runs(4), {}, planned=20)
    second = NeuralState.empty(1)
    second.runs = first.runs
    own = some_runs(4)
    first.add(own, {}, planned=20)
    second.add(some_runs(4), {}, planned=20)
    assert torch.equal(first.runs.outputs[8:], own.outputs)
