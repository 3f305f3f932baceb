import json
from pathlib import Path

import numpy as np
import pytest

OWN = """
from torch.distributions import Normal
from mtsinfer import LatentModel

class Line(LatentModel):
    def latent(self, theta):
        return [Normal(0.0, 1.0)]

    def output(self, x, theta, context):
        return theta[..., 0] * context[..., 0] + x[..., 0]
"""


pytestmark = pytest.mark.usefixtures("no_page")


def summary():
    return json.loads(Path("out/summary.json").read_text())


@pytest.mark.parametrize(
    ("experiment", "truth", "widest"),
    [
        ("scale_noise", [1.0], 0.2),
        ("location_noise", [1.0], 0.31),
        ("lindley_queue", [0.0, 0.6], 0.07),
        pytest.param("scale_mixture", [0.05, 0.75, 0.5], 0.05, marks=pytest.mark.slow),
        pytest.param("g_and_k", [3.0, 1.0, 2.0, 0.5], 0.2, marks=pytest.mark.slow),
        pytest.param("task_times", [0.0, 0.8], 0.05, marks=pytest.mark.slow),
    ],
)
def test_an_experiment_recovers_its_truth(command, experiment, truth, widest):
    outcome = command(f"experiment={experiment}", "budget=20000", "output_dir=out")
    assert outcome.status == 0, outcome.err
    table = summary()["table"]
    spread = np.array(table.get("stderr") or table["sd"])
    assert (np.abs(np.subtract(summary()["estimate"], truth)) < 4 * spread).all()
    # An inflated standard error would excuse any estimate.
    assert spread.max() < widest


def test_own_model_with_bounds_and_a_context_file(command):
    Path("line.py").write_text(OWN)
    Path("doses.csv").write_text("dose\n1\n2\n3\n4\n")
    settings = ["simulator=line.py:Line", "observed=data.csv", "context=doses.csv", "bounds.slope=[-5,5]"]
    outcome = command("experiment=mle", *settings, "budget=5000", "output_dir=out")
    assert outcome.status == 0, outcome.err
    assert summary()["names"] == ["slope"]
    assert summary()["estimate"] == pytest.approx([11.7 / 30], abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["experiment=scale_noise", "workers=2"], "takes no workers"),
        (["experiment=scale_noise", "batched=false"], "takes no batched"),
        (["experiment=mle", "simulator=scale_noise", "observed=data.csv"], "no bounds"),
    ],
)
def test_mistakes(command, settings, words):
    outcome = command(*settings)
    assert outcome.status == 2
    assert words in outcome.err
