"""A map from a file, through the command to the report."""

from pathlib import Path

import numpy as np
import pytest
import torch

from mtsinfer.simulators import Seedlings


@pytest.mark.slow
def test_the_experiment_on_a_map_in_a_file(command):
    counts = Seedlings(24)(torch.tensor([[4, 0.8, 2]]))[0]
    np.savetxt("map.csv", counts, "%d", ",")
    quick = "budget=200", "method.rounds=1", "method.effort=0.03"
    command("experiment=seedlings", "observed=map.csv", "output_dir=run", *quick)
    assert "1 field of 24 × 24 cells" in Path("run/report.html").read_text(encoding="utf-8")
