import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from nflows.transforms.made import MADE

from mtsinfer.flows.conditioner import Conditioner
from mtsinfer.flows.made import Made


def randomized(module):
    for parameter in module.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    return module


def first_output_sees_context(network):
    inputs, context = torch.randn(8, 3), torch.randn(8, 2, requires_grad=True)
    first = randomized(network)(inputs, context).reshape(8, 3, 2)[:, 0]
    return bool(torch.autograd.grad(first.sum(), context)[0].any())


def test_the_first_output_sees_the_context_which_nflows_hides():
    assert not first_output_sees_context(MADE(3, 16, context_features=2, output_multiplier=2))
    assert first_output_sees_context(Made(torch.arange(1, 4), [16, 16], 2, context=2))


@given(st.lists(st.integers(1, 4), min_size=1, max_size=6), st.integers(0, 2))
def test_an_output_depends_on_exactly_the_lower_degrees(degrees, context):
    degrees = torch.tensor(degrees)
    network, given_ = (
        randomized(Made(degrees, [16, 16], 1, context)),
        torch.randn(1, context) if context else None,
    )
    jacobian = torch.autograd.functional.jacobian(
        lambda x: network(x[None], given_)[0, :, 0], torch.randn(len(degrees))
    )
    assert torch.equal(jacobian != 0, degrees[:, None] > degrees)


@pytest.mark.parametrize("columns", [1, 2, 7])
def test_the_conditioner_sees_the_context_and_exactly_the_earlier_columns(columns):
    network = randomized(Conditioner(2, columns, 3, 8))
    by_column, by_context = torch.autograd.functional.jacobian(
        lambda y, theta: network(theta[None], y[:, None], 2 * y[:, None]).sum((0, 2)),
        (torch.randn(columns), torch.randn(2)),
    )
    assert torch.equal(by_column != 0, torch.ones(columns, columns).tril(-1).bool())
    assert by_context.all()
