"""The shipped experiments with groups pose problems that a pooled fit accepts."""

import pytest

from mtsinfer.api.groups import read_pooled
from mtsinfer.groups.stating import model_for, stated_levels
from mtsinfer.readers.options import Reading


@pytest.mark.parametrize(
    ("name", "count", "own"),
    [
        ("theophylline", 12, ["absorption", "volume", "clearance"]),
        ("diffusion_participants", 30, ["slope", "boundary"]),
    ],
)
def test_pooled_experiments(received, name, count, own):
    call = received(f"experiment={name}")
    membership = read_pooled(call, Reading()).membership
    levels = stated_levels(call["prior"], None, [], membership, None, None)
    model = model_for(call["simulator"], list(call["prior"]), *levels)
    assert len(membership.labels) == count
    assert model.hierarchy.names == own
    assert model.names == list(call["simulator"].parameter_names)
