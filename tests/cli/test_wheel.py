import json
import os
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


def run(*words):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(words, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.slow
def test_the_installed_wheel_runs_outside_the_checkout(workspace):
    pytest.importorskip("hatchling")
    run(
        sys.executable,
        "-c",
        f"import os, hatchling.build as b; os.chdir({str(CHECKOUT)!r}); b.build_wheel({str(workspace)!r})",
    )
    (wheel,) = workspace.glob("*.whl")
    venv.create(home := workspace / "venv", symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", {"base": home, "platbase": home})
    python, command = Path(paths["scripts"], "python"), Path(paths["scripts"], "mtsinfer")
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel)
    # This lends the dependencies, but not the .pth file through which an editable install finds the checkout.
    Path(paths["purelib"], "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    conf = run(python, "-c", "from mtsinfer.cli.groups import CONF; print(CONF)").stdout.strip()
    assert Path(conf).is_relative_to(home.resolve())

    done = run(command, "experiment=influenza", "budget=500", "method.rounds=2", "method.effort=0.1")
    (folder,) = Path("runs/influenza").iterdir()
    assert done.stderr == ""
    assert done.stdout.endswith(f"Results are in {folder}\n")
    names = json.loads((folder / "summary.json").read_text())["names"]
    assert names == ["contact_rate", "recovery_rate", "dispersion"]
    assert "contact_rate" in (folder / "report.html").read_text(encoding="utf-8")
