import math
import sys

import numpy as np
import pytest
import torch

from mtsinfer import InputError


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_summarizes_the_draws_as_the_closed_form_says(make_posterior):
    arviz = pytest.importorskip("arviz")
    observed = torch.randn(3, 2)
    data = make_posterior(names=["rate", "y"], observed=observed, output_names=["a", "b"]).to_arviz()
    table = arviz.summary(data, round_to="none")
    assert list(table.index) == ["rate", "y"]
    assert (np.abs(table["mean"] - [1.0, -2.0]) < 4 * np.array([0.5, 2.0]) / math.sqrt(4000)).all()
    assert (table["r_hat"] < 1.01).all()
    np.testing.assert_array_equal(data.observed_data["y"].sel(output="b"), observed[:, 1])
    assert data.posterior_predictive["y"].shape == (1, 100, 3, 2)


def test_any_number_of_draws_is_kept_and_no_predictive_is_invented(make_posterior):
    pytest.importorskip("arviz")
    data = make_posterior(predictive=torch.empty(0, 8)).to_arviz(7)
    assert data.posterior["theta_1"].size == 7
    assert not hasattr(data, "posterior_predictive")


def test_a_name_that_arviz_reserves_is_refused(make_posterior):
    pytest.importorskip("arviz")
    with pytest.raises(InputError, match="'draw'"):
        make_posterior(names=["draw", "b"]).to_arviz()


def test_without_arviz_the_extra_is_named(make_posterior, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(InputError, match=r"mtsinfer\[arviz\]"):
        make_posterior().to_arviz()


def test_a_slash_in_a_name_starts_no_branch_of_the_newer_container(make_posterior, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("arviz"), "__version__", "1.0.0")
    tree = make_posterior(names=["dose/kg", "b"]).to_arviz(8)
    assert list(tree["posterior"].data_vars) == ["dose\u2215kg", "b"]
