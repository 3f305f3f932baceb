"""The calls that made the files in this folder, and the questions whose answers are in answers.json.

They were run once, with the code of the second release (commit 9f2d3ca). The tests repeat the calls on copies
of the folders. Never make the files again: those of a later release would prove nothing.
"""

import json
from pathlib import Path

import numpy as np
import torch
from torch.distributions import Normal, Uniform

import mtsinfer
from mtsinfer.decisions import antithetic

HERE = Path(__file__).parent
STEPS = 24
DOSES = torch.linspace(-2, 2, 9)[:, None]
DRIVES = torch.randn(8, STEPS, 1, generator=torch.Generator().manual_seed(0))
QUICK = {"rounds": 1, "effort": 0.1}


def respond(slope, site, context, rng):
    """A level and a count under a dose. Runs with a steep slope often fail."""
    level = slope * context[:, 0] + 0.5 * site + rng.normal(size=len(slope))
    level[rng.random(len(slope)) < 0.5 * (slope > 1)] = np.nan
    return {"level": level, "count": rng.poisson(2 + site)}


def driven(theta, context, rng):
    """Two channels that remember their last step, of which the first follows an input."""
    path = rng.normal(size=(len(theta), STEPS, 2))
    path[..., 0] += context.reshape(-1, STEPS)
    for step in range(1, STEPS):
        path[:, step] += theta * path[:, step - 1]
    return path


driven.context_by_step = True


def waits(theta, rng):
    return theta[:, :1] + theta[:, 1:] * rng.exponential(size=(len(theta), 10))


def moments(runs):
    return np.stack([runs.mean(1), runs.std(1)], 1)


def decay(theta):
    return 50 * (-theta * torch.arange(8.0)).exp()


def learn_with_context(**more):
    prior = {"slope": Uniform(-2, 2), "site": ["north", "east", "south"]}
    options = {"effort": 0.3}
    return mtsinfer.fit_likelihood(
        respond, prior, context=DOSES, **{"budget": 1500, "options": options} | more
    )


def learn_series():
    prior = {"memory": Uniform(-0.8, 0.8)}
    options = {"effort": 0.3, "likelihood": "series"}
    return mtsinfer.fit_likelihood(driven, prior, context=DRIVES, budget=300, options=options)


def learn_pooled():
    """With few runs and this effort the file holds several networks. Its prior is stored as a smooth copy."""
    prior = {"delay": Uniform(0, 2), "scale": lambda delay: Uniform(0.5, 1 + delay)}
    return mtsinfer.fit_likelihood(
        waits,
        prior,
        constraint=lambda delay, scale: delay + scale < 4,
        summary=moments,
        budget=400,
        options={"effort": 0.5},
    )


def observed_with_context():
    """Nine observations at the slope 0.5 and the second site."""
    outputs = respond(np.full(9, 0.5), np.ones(9), DOSES.numpy(), np.random.default_rng(0))
    return np.c_[outputs["level"], outputs["count"]]


def observed_series():
    """One series at the memory 0.4, under the first row of inputs."""
    return driven(np.array([[0.4]]), DRIVES[:1].numpy(), np.random.default_rng(0))[0]


def observed_waits():
    return waits(np.array([[1.0, 1.0]] * 3), np.random.default_rng(0))


def fit_series_with_gaps(budget=200, **folder):
    series = observed_series()
    series[5:8, 0] = series[15] = np.nan
    prior = {"memory": Uniform(-0.8, 0.8)}
    return mtsinfer.fit_posterior(
        driven, prior, series, context=DRIVES[0], missing="ignore", budget=budget, options=QUICK, **folder
    )


def fit_with_noise(budget=150, **folder):
    measured = [52.0, 30.1, 19.9, 10.2, 7.3, 4.1, 2.2, 1.6]
    prior = {"rate": Uniform(0, 2)}
    return mtsinfer.fit_posterior(
        decay, prior, measured, noise="lognormal", budget=budget, options=QUICK, **folder
    )


def learn_in_a_folder(budget=200, **folder):
    return learn_with_context(budget=budget, options={"effort": 0.05}, **folder)


SPREAD = [0.3, -2.1, 1.4, 0.8, -0.5, 2.6, -1.7, 0.1]


def estimate_scale(budget=4000, **folder):
    model = mtsinfer.simulators.ScaleNoise()
    return mtsinfer.fit_mle(model, SPREAD, ([0.2], [3]), budget=budget, options={"tolerance": 0}, **folder)


def nested_scale(budget=6000, **folder):
    model = mtsinfer.simulators.ScaleNoise()
    same = {"method": "nested_mts", "options": {"tolerance": 0}}
    return mtsinfer.fit_posterior(model, Uniform(0.2, 3), SPREAD, budget=budget, **same, **folder)


def stock(x, theta):
    """The stock, and whether it runs short. A batch with a nearly empty shelf raises."""
    if (x < 1).any():
        raise OverflowError("the shelf is empty")
    short = theta[:, 0] + torch.randn(len(x), dtype=x.dtype) > x[:, 0]
    return torch.stack([x[:, 0], short], 1)


def inner_mean(x, level):
    return antithetic(lambda mean: (mean - 1) ** 2, x * (1 + torch.randn(len(x), 2**level)))


def decide_stock(cost=stock, **folder):
    question = {"integer": ["stock"], "limits": {"short": 0.2}, "posterior": Normal(9.0, 2.0)}
    return mtsinfer.optimize(cost, {"stock": (0, 12)}, budget=600, **question, **folder)


def decide_by_levels(cost=inner_mean, **folder):
    question = {"levels": 1, "method": "pathwise", "options": {"estimator": "v_mlmc", "sample_sizes": 16}}
    return mtsinfer.optimize(cost, ([0], [2]), budget=1200, **question, **folder)


# For each likelihood: how it was learned, and the arguments of its log_prob.
LIKELIHOODS = {
    "with_context": (
        learn_with_context,
        (observed_with_context()[:3], [[0.5, 1], [-1.0, 0], [1.5, 2]], DOSES[:3]),
    ),
    "series": (learn_series, (observed_series(), [[0.4], [-0.5], [0.7]], DRIVES[:1])),
    "pooled": (learn_pooled, (moments(observed_waits()), [[1.0, 1.0], [0.8, 1.3], [1.2, 0.9]])),
}
FITS = [fit_series_with_gaps, fit_with_noise, learn_in_a_folder, estimate_scale, nested_scale]
DECISIONS = [decide_stock, decide_by_levels]

if __name__ == "__main__":
    answers = {}
    for name, (learn, question) in LIKELIHOODS.items():
        learn().save(HERE / f"likelihood_{name}.safetensors")
        answers[name] = mtsinfer.load(HERE / f"likelihood_{name}.safetensors").log_prob(*question).tolist()
    for call in FITS + DECISIONS:
        result = call(output_dir=HERE / call.__name__)
        if isinstance(result, mtsinfer.Posterior):
            point = result.mean.tolist()
            answers[call.__name__] = {"point": point, "log_prob": result.log_prob(point).item()}
    (HERE / "answers.json").write_text(json.dumps(answers, indent=2) + "\n")
