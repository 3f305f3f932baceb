"""Which latents are combined into a pivot, and how they move."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mtsinfer.approximation.projections import Box
from mtsinfer.differentiable.estimators.batch import Sample
from mtsinfer.differentiable.estimators.model import CheckedModel
from mtsinfer.differentiable.estimators.pilot import Pilot
from mtsinfer.differentiable.estimators.pivot import Combination, Coordinate
from studies.differentiable.cases import Formula, normals


def chosen(output, lower=0.1, latent=None, pivot=None):
    torch.manual_seed(0)
    model, theta = Formula(latent or normals(6), output), torch.ones(1, dtype=torch.float64)
    checked = CheckedModel(model)
    checked.probe(theta * torch.linspace(1, 1.1, 6)[:, None], None)
    sample = Sample.of(model(theta.expand(20, -1))[:, 0])
    return Pilot(checked, theta, Box([lower], [5.0]), sample, pivot, 256).choose("auto")[0].pivot


def test_a_linear_output_gives_its_own_coefficients():
    slopes = torch.tensor([1.0, -1.0, 2.0, 0.5, -2.0, 1.0])
    pivot = chosen(lambda x, t: t[0] + sum(slope * column for slope, column in zip(slopes, x, strict=True)))
    moves = torch.stack(pivot.placed(torch.zeros(6).unbind(), torch.tensor(1.0)))
    assert pivot.affine
    assert torch.cosine_similarity(moves, slopes, 0) > 0.99


@pytest.mark.parametrize(
    ("output", "lower", "first"),
    [
        (lambda x, t: t[0] * x[0] + sum(x[1:]), 0.1, 0),
        (lambda x, t: t[0] * x[0] + sum(x[1:]), -5.0, 1),
        (lambda x, t: t[0] * sum(x), -5.0, 0),
        (lambda x, t: t[0] * x[0] ** 2 / 4 + sum(x[1:]), 0.1, 1),
        (lambda x, t: t[0] + (x[0] / 4).exp() * sum(x[1:]), 0.1, 1),
    ],
)
def test_a_latent_that_may_pull_against_the_others_is_left_out(output, lower, first):
    assert [member.index for member in chosen(output, lower).members] == list(range(first, 6))


def test_a_given_pivot_is_kept():
    assert chosen(lambda x, t: t[0] + sum(x), pivot=2).name == 2


def test_one_latent_serves_where_the_combination_fails_a_check():
    # The slope in x[0] jumps at a place that moves with θ.
    assert chosen(lambda x, t: 3 * (x[0] - t[0] + 1).clamp(min=0) + sum(x)).name in range(1, 6)


@given(
    st.sampled_from([(-math.inf, math.inf), (2.0, math.inf), (-math.inf, 2.0), (-1.0, 3.0)]),
    st.floats(-3, 3),
    st.floats(0.1, 1),
)
def test_a_member_follows_its_ruler_with_the_stated_jacobian(bounds, position, rate):
    ruler = Coordinate(0, *bounds, centre=0.3, spread=0.7)
    pivot, points = Combination((ruler,), (rate,)), torch.linspace(-2, 2, 5).double().requires_grad_()
    placed = pivot.placed([ruler.at(points.new_tensor(position))], points)
    torch.testing.assert_close(placed[0], ruler.at(position + rate * points))
    constant = torch.autograd.grad(placed[0].sum(), points)[0].log() - pivot.log_jacobian(placed)
    assert constant.std() < 1e-9
