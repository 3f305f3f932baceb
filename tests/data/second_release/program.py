"""A program written against the manual of the second release. Later releases must run it as it is.

It holds what that release added to ../released_program.py. Never change it to make a test pass. Its budgets
are tiny, so it checks forms and not accuracy. Run it in an empty folder.
"""

import inspect
import json
import shutil
import sys
import warnings
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pandas as pd
import safetensors.numpy
import scipy.stats
import torch
from hydra.utils import get_object, instantiate
from torch.distributions import Gamma, Normal, Uniform

import mtsinfer

warnings.simplefilter("ignore", UserWarning)
torch.manual_seed(0)
np.random.seed(0)
rng = np.random.default_rng(0)
TINY = {"budget": 100, "options": {"rounds": 1, "effort": 0.02}}


def has(thing, members):
    for member in members.split():
        getattr(thing, member)


def refused(call):
    try:
        call()
    except mtsinfer.InputError:
        return True
    return False


# Files with gaps, times and totals

Path("cases.csv").write_text("cases\n3\n\n9\n")
assert refused(lambda: mtsinfer.read_observations("cases.csv"))
assert mtsinfer.read_observations("cases.csv", missing="ignore").isnan().tolist() == [[0], [1], [0]]
Path("log.csv").write_text("customer,arrived,left\nC1,2025-03-17 08:01:00,2025-03-17 08:04:30\n")
arrived, left = mtsinfer.read_observations("log.csv", ["arrived", "left"], unit="min").T
assert (left - arrived).tolist() == [3.5]
Path("waits.csv").write_text("Day;Wait (min)\nMon;2,5\nTue;4,25\nTotal;6,75\n")
assert mtsinfer.read_observations("waits.csv", decimal=",", sheet=None).tolist() == [[2.5], [4.25]]


# Priors as one would say them, and parameters and outputs by name


def jobs(servers, hours, slow, fast, rule, rng):
    done = rng.poisson(np.stack([slow, fast], 1) * (servers * hours + rule)[:, None])
    return {"slow_jobs": done[:, 0], "fast_jobs": done[:, 1]}


stated = {
    "servers": scipy.stats.randint(1, 5),
    "hours": 8.0,
    "slow": Uniform(0, 10),
    "fast": lambda slow: Uniform(0, slow),
    "rule": ["fifo", "lifo"],
}
counted = pd.DataFrame({"fast_jobs": [70], "slow_jobs": [150]})
posterior = mtsinfer.fit_posterior(
    jobs, stated, counted, constraint=lambda slow, fast: slow + fast < 12, output_dir="runs/a", **TINY
)
assert posterior.names == list(stated)
assert list(posterior.probabilities()["rule"].index) == ["fifo", "lifo"]
draws = mtsinfer.load("runs/a/posterior.safetensors").sample((50,))
assert (draws[:, 1] == 8).all()
assert (draws[:, 2] + draws[:, 3] < 12).all()
assert posterior.mode.shape == posterior.mc_error.shape == (5,)
has(posterior, "log_evidence log_evidence_error")
assert "spread" in posterior.diagnostics
summary = json.loads(Path("runs/a/summary.json").read_text())
assert {"mode", "log_evidence", "log_evidence_error", "probabilities"} <= set(summary)


# Series, conditions and gaps


def autoregression(memory, noise, rng):
    path = noise * rng.normal(size=(20, len(memory)))
    for step in range(1, 20):
        path[step] += memory * path[step - 1]
    return path.T


series = autoregression(np.array([0.7]), np.array([0.5]), rng)[0]
series[4:6] = np.nan
prior = {"memory": Uniform(-1, 1), "noise": Uniform(0.1, 2)}
for kind in ("series", "columns"):
    options = {**TINY["options"], "likelihood": kind}
    fit = mtsinfer.fit_posterior(autoregression, prior, series, missing="ignore", budget=100, options=options)
    assert fit.record.settings["likelihood"] == kind
assert isinstance(fit.given(noise=float(fit.mean[1])), mtsinfer.Posterior)


def respond(baseline, slope, dose, rng):
    return baseline + slope * dose + rng.normal(size=len(dose))


Path("trials.csv").write_text("dose,response\n1,1.2\n2,2.5\n3,2.9\n")
line = {"baseline": Normal(0, 1), "slope": Normal(0, 1)}
dosed = mtsinfer.fit_posterior(respond, line, "trials.csv", context=["dose"], output_dir="runs/b", **TINY)
assert dosed.predictive(respond, 7, context={"dose": [1.5]}).shape == (7, 1)
chunk = safetensors.numpy.load_file(next(Path("runs/b/simulations").glob("*/*.safetensors")))
assert {"theta", "context", "outputs", "status"} <= set(chunk)


def stays(theta, context, rng):
    return theta + 0.1 * context + rng.normal(size=context.shape)


stays.context_by_step = True
mtsinfer.fit_posterior(stays, Normal(0, 1), rng.normal(size=20), context=np.arange(20.0), **TINY)

calibration = mtsinfer.Calibration(
    line, [1.2, np.nan, 2.9], context=[1.0, 2.0, 3.0], missing="ignore", effort=0.02, likelihood="auto"
)
theta, context = calibration.ask(100)
calibration.tell(theta, respond(*theta.numpy().T, context.numpy()[:, 0], rng), context=context)
calibration.save("loop.safetensors")
calibration = mtsinfer.Calibration.load("loop.safetensors", line, [1.2, np.nan, 2.9], context=[1.0, 2.0, 3.0])
assert calibration.posterior().record.simulations == 100


# Simulators without noise, and a time limit


def solve(theta):
    return theta[:, :1] * (-theta[:, 1:] * torch.arange(4.0)).exp()


decaying, measured = {"start": Uniform(1, 100), "rate": Uniform(0, 2)}, [52.0, 30.0, 20.0, 10.0]
fit = mtsinfer.fit_posterior(solve, decaying, measured, noise="lognormal", **TINY)
assert fit.names == ["start", "rate", "noise"]
assert fit.predictive(solve, 3).shape == (3, 4)
mtsinfer.fit_posterior(solve, decaying, measured, noise="poisson", time_limit=1, options={"effort": 0.02})
mtsinfer.fit_posterior(solve, {**decaying, "noise": 2.0}, measured, noise="student", **TINY)


# Learned likelihoods, best values and model choice


def simulate(theta):
    return Gamma(theta[:, :1], 1 / theta[:, 1:]).sample()


prior, waits = {"shape": Uniform(0.5, 10), "scale": Uniform(0.1, 3)}, [2.1, 0.9, 3.4]
mtsinfer.fit_likelihood(simulate, prior, budget=200, options={"effort": 0.02}).save("likelihood.safetensors")
likelihood = mtsinfer.load("likelihood.safetensors")
assert isinstance(likelihood, mtsinfer.LearnedLikelihood)
assert likelihood.names == ["shape", "scale"]
north = likelihood.posterior(waits)
assert "coverage" in north.diagnostics
likelihood.posterior(waits, prior={"shape": Uniform(2, 6), "scale": Uniform(1, 3)}, seed=1)
assert refused(lambda: likelihood.posterior(waits, prior={"shape": Uniform(0, 99), "scale": Uniform(1, 3)}))
theta = torch.tensor([[4.0, 1.0], [2.0, 2.0]], requires_grad=True)
likelihood.log_prob(outputs=[[3.0], [4.0]], theta=theta).sum().backward()
assert theta.grad.isfinite().all()
assert likelihood.sample(theta=theta).shape == (2, 1)
further = mtsinfer.fit_posterior(simulate, prior, waits, likelihood=likelihood, **TINY)
table = mtsinfer.compare({"learned": north, "further": further})
assert list(table.columns) == ["log_evidence", "error", "probability", "ok"]

theta = torch.rand(150, 2) * torch.tensor([9.5, 2.9]) + torch.tensor([0.5, 0.1])
mtsinfer.fit_likelihood((theta, simulate(theta)), prior, options={"effort": 0.02})
estimate = mtsinfer.fit_mle(
    simulate, waits, {"shape": (0.5, 10), "scale": (0.1, 3)}, method="neural", **{**TINY, "budget": 200}
)
assert estimate.theta.shape == estimate.stderr.shape == (2,)


# Differentiable models

tasks = mtsinfer.simulators.TaskTimes(4)
totals = tasks(torch.tensor([[0.0, 0.8]]).expand(20, -1))
one_task = mtsinfer.fit_mle(tasks, totals, {"log_mean": (-3, 3), "log_sd": (0.05, 2)}, budget=4000)
assert "pivot" in one_task.record.settings


# Decisions


def staffing(x, theta):
    agents, calls = x[:, 0], torch.poisson(theta[:, 0])
    return torch.stack([agents, calls > 4 * agents], 1)


question = {"integer": ["agents"], "limits": {"overloaded": 0.1}, "posterior": Gamma(50.0, 1.0)}
folder = {"output_dir": "runs/c", "resume": True, "progress": False}
for _ in range(2):
    decision = mtsinfer.optimize(staffing, {"agents": (1, 40)}, budget=3000, **question, **folder)
has(decision, "feasible rivals profiles failures runs names value_of_information value_of_information_stderr")
has(decision.limits[0], "name limit mean lower upper met")
has(decision.alternatives[0], "x role extra_cost stderr quantities chance_best")
assert {"extra cost", "stderr", "overloaded", "chance best"} <= set(decision.summary().columns)
assert {"settled", "moved", "limits", "failures", "rivals"} <= set(decision.diagnostics)
assert torch.equal(mtsinfer.load("runs/c/decision.safetensors").x, decision.x)
assert all(Path("runs/c", name).exists() for name in ("summary.json", "report.html"))
decision.save("decision.safetensors")
decision.report("decision.html")


def cost(stock):  # Its one argument is the whole array, whatever the bounds call it.
    assert stock.dtype == torch.float64
    short = 10 * torch.empty(len(stock)).exponential_() - stock[:, 0]
    return 9 * short.relu() + (-short).relu()


assert mtsinfer.optimize(cost, alternatives=[[15], [23]], budget=200).x.tolist() in ([15], [23])
searched = mtsinfer.optimize(
    cost, {"stock": (0, 100)}, method="trust_region", options={"basins": 2}, alternatives=[[9]], budget=300
)
assert ("lowest" in searched.diagnostics, searched.failures) == (True, {})
for form in (lambda x: x.astype(float)[:, 0] ** 2, lambda x: torch.nn.Linear(1, 1)(x)[:, 0] ** 2):
    assert mtsinfer.optimize(form, alternatives=[0, 1], budget=100).failures == {}


def plain(x, y):  # The decision and the parameters, whatever the bounds call its coordinates.
    return ((x - y) ** 2).sum(1)


assert mtsinfer.optimize(plain, {"x": (0, 1), "y": (0, 1)}, posterior=np.ones((1, 2)), budget=300).cost < 0.1


def unsteady(x):
    if x[0] > 3:
        raise OverflowError("unstable")
    return float("nan") if x[0] < 1 else float(x[0])


failing = mtsinfer.optimize(unsteady, alternatives=[0, 2, 4], batched=False, budget=100)
assert set(failing.failures) == {"OverflowError: unstable", "not finite"}


# What a stored configuration names under _target_, with its arguments

for target, arguments in {
    "simulators.Diffusion": {},
    "simulators.LynxHare": {"steps": 21},
    "simulators.LynxHareEquations": {"steps": 21},
    "simulators.QueueLog": {"steps": 1000},
    "simulators.TaskTimes": {"tasks": 20},
    "simulators.Volatility": {"steps": 1000},
    "simulators.FoodQueue": {"cooks": 3},
    "simulators.queues.poisson_arrivals": {"count": 300, "rate": 0.5},
    "running.external.ExternalProgram": {"command": [sys.executable], "context_names": ["dose"]},
    "decisions.examples.kitchen.Staffing": {"promise": 15},
}.items():
    assert instantiate({"_target_": f"mtsinfer.{target}", **arguments}, _convert_="all") is not None
inspect.signature(get_object("mtsinfer.running.cluster.DaskExecutor")).bind(address=None, workers=None)


# The command


def run(words):
    (script,) = entry_points(group="console_scripts", name="mtsinfer")
    sys.argv = ["mtsinfer", *words.split()]
    try:
        return script.load()() or 0
    except SystemExit as stop:
        return stop.code or 0


experiments = """custom_decision diffusion food_queue_day food_queue_staffing lynx_hare lynx_hare_equations
    queue_log task_times volatility"""
for name in experiments.split():
    assert run(f"experiment={name} --cfg job") == 0, name
shutil.copy(Path(__file__).with_name("config.yaml"), "stored.yaml")
assert run("experiment=stored.yaml output_dir=runs/d") == 0

Path("model.py").write_text(
    """import torch
def simulate(low, high, dose, rng): return low + high * dose + rng.normal(size=len(dose))
def level(theta, rng): return rng.normal(theta)
def staffing(x): return torch.stack([x[:, 0], torch.poisson(torch.full((len(x),), 4.0)) > x[:, 0]], 1)
"""
)
Path("gaps.csv").write_text("dose;y\n1;0,4\n2;\n3;1,3\n")
Path("sites.csv").write_text("site,y\nnorth,0.4\nnorth,1.3\nsouth,-0.2\n")
tiny = "budget=100 method.effort=0.02 logger=none"
problem = "simulator=model.py:simulate prior.high=Uniform(0,2) prior.low=Uniform(0,high) constraint=low<1"
reading = "observed=gaps.csv context=[dose] missing=ignore decimal=,"
assert run(f"{problem} {reading} {tiny} time_limit=1 output_dir=runs/e") == 0
assert run(f"job=likelihood simulator=model.py:level prior.a=Normal(0,1) {tiny} output_dir=runs/f") == 0
assert run("likelihood=runs/f/likelihood.safetensors observed=sites.csv by=site output_dir=runs/g") == 0
assert all(Path("runs/g", name).exists() for name in ("posteriors.csv", "report.html"))
deciding = "cost=model.py:staffing bounds.agents=[1,12] integer=[agents] limits.overloaded=0.1 budget=2000"
assert run(f"{deciding} method.name=trust_region method.basins=2 output_dir=runs/h") == 0
assert mtsinfer.load("runs/h/decision.safetensors").names == ["agents"]
