"""Bad input ends in a plain message, and leaves the working directory as it was."""

import errno
from pathlib import Path

import pytest

from mtsinfer import InputError
from mtsinfer.cli.main import main

SIMULATOR, PRIOR, OBSERVED = "simulator=model.py:simulate", "prior.a=Normal(0, 1)", "observed=data.csv"
BAD_FILES = {
    "broken.py": "x = 1\nimport no_such_package\n",
    "syntax.py": "def f(:\n",
    "exits.py": "raise SystemExit(0)\n",
    "fails.py": "def f(theta):\n    raise ValueError('out of fuel')\n",
    "holes.csv": "y\n1\nnan\n2\n",
    "damaged.safetensors": "not a posterior",
    "typo.yaml": "defaults: [influenza]\nbugdet: 5\n",
    "broken.yaml": "prior: [1\n",
    "list.yaml": "- 1\n",
    "config.yaml": "mine: true\n",
}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["experiment=influensa"], "no experiment 'influensa'. Choose from: "),
        (["experiment="], "names no experiment"),
        (["experiment=absent.yaml"], "no file absent.yaml"),
        (["experiment=typo.yaml"], "Did you mean 'budget'?"),
        (["experiment=broken.yaml"], "not valid YAML"),
        (["experiment=list.yaml"], "key: value"),
        (["influenza"], "key=value"),
        (["budgte=5"], "Did you mean 'budget'?"),
        (["budget=[1"], "Cannot read the setting"),
        (["budget=${nowhere}"], "nowhere"),
        (["budget=3"], "too small"),
        (["budget=many"], "whole number"),
        (["seed=1,2"], "--multirun"),
        (["batched=no"], "true or false"),
        (["resume=true"], "output_dir"),
        (["job=dance"], "no job 'dance'"),
        (["method=magic"], "no method 'magic'"),
        (["method.speed=2"], "no option 'speed'"),
        (["trainer.speed=2"], "no option 'speed'"),
        (["trainer.max_steps=0"], "max_steps=0"),
        (["job=sbc", OBSERVED], "takes no observed"),
        (["job=sbc", "trainer=gpu"], "takes no trainer"),
        (["job=sbc", "resume=true", "output_dir=a"], "takes no resume"),
        (["table=data.csv", PRIOR, OBSERVED, "budget=500"], "takes no budget"),
        (["experiment=sampling_rates", "workers=2"], "takes no workers"),
        (["experiment=budget_allocation", "method=mts"], "takes no method"),
        (["experiment=time_parallel_queue", PRIOR], "takes no prior"),
        (["experiment=portfolio", OBSERVED], "takes no observed"),
        (
            ["experiment=food_queue_decision", "posterior=a.safetensors", "fit_budget=9"],
            "takes no fit_budget",
        ),
        (["executor=dask", "executor.address=tcp://127.0.0.1:1", "executor.workers=2"], "its own workers"),
        (["executor.workers=2"], "executor=CHOICE"),
        (["simulator.chefs=2"], "chefs"),
        (["prior.extra=Normal(0, 1)"], "prior has 3 parameters"),
        (["prior=damaged.safetensors"], "damaged"),
        (["observed=absent.csv"], "absent.csv"),
        ([OBSERVED], "shape (4, 1)"),
        ([OBSERVED, "columns=z"], "no column 'z'"),
        (["experiment=mle", "bounds.rate=[0,5]"], "no simulator"),
        (["columns=y"], "observed=FILE"),
        (["output_dir=data.csv"], "is a file"),
        (["output_dir=data.csv/a"], "Cannot write to"),
        (["=3"], "key=value"),
        (["output_dir=."], "overwrite your config.yaml"),
        (["experiment=sir", "observed.theta=[1]"], "one value for each"),
        ([SIMULATOR, OBSERVED], "no prior"),
        ([SIMULATOR, PRIOR], "no observations"),
        ([SIMULATOR, PRIOR, "observed=holes.csv"], "row 3"),
        (["simulator=program", PRIOR, OBSERVED], "simulator.command"),
        (["simulator=model.py", PRIOR, OBSERVED], "FILE.py:NAME"),
        (["simulator=absent.py:f", PRIOR, OBSERVED], "no file absent.py"),
        (["simulator=model.py:simlate", PRIOR, OBSERVED], "It defines: simulate, "),
        (["simulator=model.py:PRIOR", PRIOR, OBSERVED], "is a dict"),
        (["simulator=broken.py:f", PRIOR, OBSERVED], "at line 2: ModuleNotFoundError"),
        (["simulator=syntax.py:f", PRIOR, OBSERVED], "SyntaxError"),
        (["simulator=exits.py:f", PRIOR, OBSERVED], "SystemExit"),
        (["simulator=fails.py:f", PRIOR, OBSERVED], "out of fuel"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_bad_input_is_explained_and_leaves_nothing(command, files, arguments, words):
    for name, content in BAD_FILES.items():
        Path(name).write_text(content)
    before = files()
    outcome = command(*arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert outcome.err.startswith("Error: ")
    assert words in outcome.err
    assert "Traceback" not in outcome.err
    assert files() == before


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (SystemExit(), 130, "Interrupted."),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "No space left on device. Free some space."),
    ],
)
def test_a_stopped_run_keeps_its_folder_and_says_how_to_go_on(command, monkeypatch, error, status, words):
    def stop(*_, output_dir, **__):
        (output_dir / "simulations").mkdir()
        raise error

    monkeypatch.setattr("mtsinfer.cli.jobs.posterior.fit_posterior", stop)
    outcome = command()
    (folder,) = Path("runs/food_queue").iterdir()
    assert outcome.status == status
    assert words in outcome.err
    assert outcome.err.endswith(f"output_dir={folder} resume=true\n")
    assert (folder / "config.yaml").exists()


def test_the_traceback_is_there_on_request(monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(InputError, match="no experiment"):
        main(["experiment=influensa"])


def test_an_unknown_flag_is_refused(command):
    outcome = command("--fast")
    assert outcome.status == 2
    assert "--fast" in outcome.err
