"""Whole runs, with small budgets."""

import json
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf
from torch.distributions import Normal

import mtsinfer
from mtsinfer.fitting.folder import open_run
from mtsinfer.simulators import GaussianLocation

QUICK = ("budget=500", "method.rounds=2", "method.effort=0.1")
TOY = ("experiment=gaussian_location", "observed=data.csv", *QUICK)
OWN = ("simulator=model.py:simulate", "prior.a=Normal(0, 1)", "observed=data.csv", *QUICK)
SCRIPT = Path(__file__).parents[2] / "scripts" / "train.py"


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_run_prints_its_result_fills_its_folder_and_equals_the_library(command):
    outcome = command(*TOY)
    (folder,) = Path("runs/gaussian_location").iterdir()
    assert (outcome.status, outcome.err) == (0, "")
    lines = outcome.out.splitlines()
    assert (lines[0].split()[:2], lines[1].split()[0]) == (["mean", "sd"], "location")
    assert all(check["name"] in outcome.out for check in summary(folder)["checks"])
    assert lines[-1] == f"Results are in {folder}"

    assert OmegaConf.load(folder / "config.yaml").prior == {"location": "Normal(0, 1)"}
    assert "location: Normal(0, 1)" in (folder / "report.html").read_text(encoding="utf-8")
    logged = pd.read_csv(next(folder.glob("logs/**/metrics.csv"))).columns
    assert {"fast", "slow"} <= {name.partition("/")[0] for name in logged}
    options = {"rounds": 2, "effort": 0.1}
    same = mtsinfer.fit_posterior(GaussianLocation(), Normal(0, 1), "data.csv", budget=500, options=options)
    assert torch.equal(mtsinfer.load(folder / "posterior.safetensors").mean, same.mean)


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_a_finished_run_survives_refusals_and_is_extended_from_its_own_configuration(command, files):
    assert command(*OWN, "output_dir=a").status == 0
    before = files()
    for change, words in [
        (["seed=1"], "finished run"),
        (["resume=true", "prior.a=Normal(1, 1)"], "prior changed"),
        (["resume=true", "observed=[1,2]"], "changed"),
        (["resume=true", "simulator.noise=2"], "simulator changed"),
        (["resume=true", "budget=450"], "smaller"),
        (["resume=true", "method.speed=1"], "no option"),
        (["experiment=nope", "--multirun"], "no experiment"),
        (["observed=absent.csv", "seed=1,2", "--multirun"], "absent.csv"),
    ]:
        outcome = command(*OWN, "output_dir=a", *change)
        assert (outcome.status, words in outcome.err) == (2, True), outcome
        assert files() == before

    assert command("experiment=a/config.yaml", "resume=true", "budget=800").status == 0
    assert 500 < summary("a")["simulations"] <= 800
    assert OmegaConf.load("a/config.yaml").budget == 800


def test_a_second_process_leaves_the_first_ones_folder_alone(command, files):
    with open_run("a", {}, 500, resume=False):
        before = files()
        assert "Another run is using" in command(*TOY, "output_dir=a").err
        assert files() == before


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_a_sweep_gives_each_job_a_folder_and_outlasts_a_failed_one(command):
    outcome = command("-m", *TOY[:2], *QUICK[1:], "budget=500,1,600", "output_dir=sweep")
    assert outcome.status == 2
    assert "job 1" in outcome.err
    assert sorted(path.name for path in Path("sweep").iterdir()) == ["0", "2"]
    assert [summary(f"sweep/{job}")["settings"]["budget"] for job in (0, 2)] == [500, 600]
    assert not Path("runs").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_single_runs_with_a_summary_report_their_failures(command):
    Path("series.txt").write_text("1.5\n0.5\n" * 10)
    own = ("simulator=model.py:one_run", "batched=false", "summary=model.py:mean", "observed=series.txt")
    outcome = command(*own, "prior.a=norm(0, 2)", *QUICK, "output_dir=a")
    assert f"simulations failed: exception ({summary('a')['failures']['exception']})" in outcome.out
    # The exact posterior has the mean 0.99 and the standard deviation 0.22.
    assert summary("a")["estimate"] == [pytest.approx(0.99, abs=0.22)]


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_a_table_of_runs_gives_the_exact_posterior(command, files):
    theta = torch.randn(1500)
    pd.DataFrame({"y": theta + torch.randn(1500), "a": theta}).to_csv("runs.csv", index=False)
    arguments = ("table=runs.csv", "prior.a=Normal(0, 1)", "observed=data.csv", "method.effort=0.2")
    outcome = command(*arguments, "output_dir=a")
    assert (outcome.status, outcome.err) == (0, "")
    assert summary("a")["simulations"] == 1500
    # The exact posterior has the mean 0.8 and the standard deviation 0.447.
    assert summary("a")["estimate"] == [pytest.approx(0.8, abs=0.3 * 0.447)]
    before = files()
    assert "seed changed" in command(*arguments, "output_dir=a", "resume=true", "seed=1").err
    assert "workers does not apply" in command(*arguments, "workers=2").err
    assert files() == before


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_the_manuals_own_problem_runs_as_written(command):
    manual = (SCRIPT.parents[1] / "docs" / "command-line.md").read_text(encoding="utf-8")
    model, line, problem = re.findall(r"```\w+\n(.*?)```", manual.partition("## Your own")[2], re.S)[:3]
    Path("model.py").write_text(model)
    Path("problem.yaml").write_text(problem)
    assert command(*shlex.split(line)[1:], *QUICK, "output_dir=a").status == 0
    assert command("experiment=problem.yaml", *QUICK, "output_dir=b").status == 0
    assert summary("a")["names"] == ["rate", "delay"]
    assert summary("a")["estimate"] == summary("b")["estimate"]


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_a_saved_posterior_is_the_next_prior(command):
    assert command(*OWN, "output_dir=a").status == 0
    assert command(OWN[0], "prior=a/posterior.safetensors", *OWN[2:], "output_dir=b").status == 0
    assert summary("b")["names"] == ["a"]
    assert summary("b")["table"]["sd"][0] < summary("a")["table"]["sd"][0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["neural_paper", "neural_sts"])
@pytest.mark.usefixtures("no_page")
def test_the_papers_methods_log_to_tensorboard(command, method):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    outcome = command(*TOY, f"method={method}", "method.effort=0.02", "logger=tensorboard", "output_dir=a")
    assert (outcome.status, outcome.err) == (0, "")
    assert summary("a")["settings"]["method"] == method
    tags = events.EventAccumulator("a/logs/version_0").Reload().Tags()["scalars"]
    assert {"fast", "slow"} <= {tag.partition("/")[0] for tag in tags}


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_workers_and_dask_run_a_users_file_to_the_serial_result(command):
    pytest.importorskip("distributed")
    for folder, more in {
        "serial": [],
        "local": ["workers=2"],
        "dask": ["executor=dask", "workers=2"],
    }.items():
        outcome = command(*OWN, *more, f"output_dir={folder}")
        assert (outcome.status, outcome.err) == (0, "")
    assert summary("serial")["estimate"] == summary("local")["estimate"] == summary("dask")["estimate"]
    assert OmegaConf.load("dask/config.yaml").executor.workers == 2


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_dask_joins_a_cluster_by_address_and_leaves_it_running(command):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster:
        assert command(*OWN, "executor=dask", f"executor.address={cluster.scheduler_address}").status == 0
        assert cluster.workers[0].state.executed_count > 0
        assert cluster.status.name == "running"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.usefixtures("no_page")
def test_ctrl_c_ends_the_script_plainly_and_the_run_resumes(command):
    Path("waits.py").write_text(
        "import glob, os, time, numpy as np\n"
        "def f(theta):\n"
        "    if os.path.exists('wait') and glob.glob('a/checkpoint*'):\n"
        "        os.remove('wait'); time.sleep(300)\n"
        "    return np.asarray(theta) + np.random.standard_normal(np.shape(theta))\n"
    )
    Path("wait").touch()
    arguments = ["simulator=waits.py:f", *OWN[1:]]
    with subprocess.Popen(
        [sys.executable, SCRIPT, *arguments, "output_dir=a"],
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        while Path("wait").exists() and process.poll() is None:
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        complaint = process.communicate()[1]
    assert process.returncode == 130
    assert complaint == "Interrupted.\nTo go on, repeat the command with: output_dir=a resume=true\n"
    assert command(*arguments, "output_dir=a", "resume=true").status == 0
    assert command(*arguments, "output_dir=b").status == 0
    assert summary("a")["estimate"] == summary("b")["estimate"]
