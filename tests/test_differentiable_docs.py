import re
from pathlib import Path

import torch


def test_the_manuals_examples_run_and_recover_their_parameters():
    page = (Path(__file__).parents[1] / "docs" / "differentiable-models.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names := {})
    for fit, truth in ((names["estimate"], [3.0, 1.5]), (names["line"], [2.0, 0.5])):
        assert fit.diagnostics.ok
        assert ((fit.theta - torch.tensor(truth)).abs() < 4 * fit.stderr).all()
    assert names["posterior"].diagnostics.ok
    assert ((names["posterior"].mean - names["estimate"].theta).abs() < names["estimate"].stderr).all()
