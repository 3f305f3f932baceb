import io
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
import torch

from mtsinfer.report.plots import plot_pairs


def test_the_pair_plot_puts_each_parameter_on_its_own_axis(make_posterior):
    first, joint, second = make_posterior().plot().axes
    for axes, mean, sd in ((first, 1.0, 0.5), (second, -2.0, 2.0)):
        grid, density = axes.lines[0].get_data()
        assert np.average(grid, weights=density) == pytest.approx(mean, abs=0.05 * sd)
    assert (joint.get_xlabel(), joint.get_ylabel()) == ("theta_1", "theta_2")
    half = joint.collections[0].get_paths()[-1]
    # The correlation is 0.6, so one sd along the diagonal is inside the 50% region and across it is not.
    assert half.contains_point((1.45, -0.2))
    assert not half.contains_point((1.45, -3.8))


def test_a_notebook_can_show_the_plot_without_pyplot(make_posterior):
    assert make_posterior([0.0], [[1.0]]).plot()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("dim", [2, 8])
def test_names_are_not_read_as_formulas(dim):
    names = [rf"$\nope{{{index}_$" for index in range(dim)]
    figure = plot_pairs(np.random.default_rng(0).normal(size=(500, dim)), names)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing := io.StringIO(), format="svg")
    assert all(f">{name}<" in drawing.getvalue() for name in names)


def test_ticks_tell_values_apart_behind_a_large_offset(make_posterior):
    (axes,) = make_posterior([1.7e9], [[1e-4]], ["time"]).plot().axes
    offset = float(axes.get_xlabel().removeprefix("time\n− "))
    shown = [offset + float(text.get_text()) for text in axes.get_xticklabels()]
    assert len(shown) >= 2
    np.testing.assert_allclose(shown, axes.get_xticks(), rtol=0, atol=1e-5)


def test_of_too_many_parameters_the_correlated_ones_are_kept():
    draws = np.random.default_rng(0).normal(size=(1000, 40))
    draws[:, 39] += 3 * draws[:, 37]
    (axes,) = plot_pairs(draws, [f"p{index}" for index in range(40)]).axes
    shown = [text.get_text() for text in axes.get_xticklabels()]
    assert len(shown) == 30
    assert {"p37", "p39"} <= set(shown)


def test_a_report_leaves_settings_and_random_states_alone(make_posterior, tmp_path):
    posterior = make_posterior()
    with matplotlib.rc_context({"text.usetex": True, "font.size": 31}):
        settings, state, numpy_state = (
            matplotlib.rcParams.copy(),
            torch.get_rng_state(),
            np.random.get_state(),
        )
        posterior.report(tmp_path / "report.html")
        assert dict.__eq__(matplotlib.rcParams, settings)
    assert torch.equal(torch.get_rng_state(), state)
    assert np.array_equal(np.random.get_state()[1], numpy_state[1])


@pytest.mark.slow
def test_a_report_needs_no_lightning_and_chooses_no_backend(make_posterior, tmp_path):
    make_posterior().save(tmp_path / "saved.safetensors")
    code = (
        "import os, sys, mtsinfer; p = mtsinfer.load('saved.safetensors'); p.report('r.html'); p.plot();"
        "import matplotlib, matplotlib.pyplot as plt;"
        "print({'lightning', 'hydra'} & set(sys.modules), plt.get_fignums(),"
        "      matplotlib.get_backend(auto_select=False) == os.environ.get('MPLBACKEND'))"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("set() [] True\n", "")
