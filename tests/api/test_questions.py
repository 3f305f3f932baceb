"""What can be asked of a posterior whose prior has a category, a constant and a constraint."""

import math

import pytest
import torch
from torch.distributions import Normal, Uniform

import mtsinfer
from mtsinfer import InputError
from mtsinfer.errors import CheckWarning
from studies.likelihood import exact

QUICK = {"budget": 3000, "options": {"rounds": 2, "effort": 0.3}}
# The least effort at which every candidate still takes part.
BRIEF = {"rounds": 2, "effort": 0.5}
PRIOR = {"kind": ["low", "high", "<b>"], "hours": 8.0, "a": Uniform(0.0, 2.0), "b": Uniform(0.0, 2.0)}
SHIFTS, OBSERVED, NOISE = torch.tensor([0.0, 1.0, 0.4]), torch.tensor([0.9, 0.8, 0.3]), 0.3
NODES = (torch.arange(200) + 0.5) / 100
GRID = torch.cartesian_prod(torch.arange(3.0), torch.tensor([8.0]), NODES, NODES + 1e-4)


def means(theta):
    return torch.stack([theta[:, 2], theta[:, 3], SHIFTS[theta[:, 0].long()]], -1)


def allowed(theta):
    return theta[:, 2] + theta[:, 3] < 2


# The prior's density is 1/3 for the category and 1/2 on the triangle.
JOINT = Normal(means(GRID), NOISE).log_prob(OBSERVED).sum(-1).exp() * allowed(GRID) / 6
CELL = 1e-4


@pytest.fixture(scope="module")
def fitted():
    seen = []

    def simulator(theta):
        seen.append(theta.clone())
        return Normal(means(theta), NOISE).sample()

    return mtsinfer.fit_posterior(simulator, PRIOR, OBSERVED, constraint=allowed, **QUICK), torch.cat(seen)


@pytest.fixture(scope="module")
def posterior(fitted):
    return fitted[0]


@pytest.fixture(scope="module")
def loaded(posterior, tmp_path_factory):
    posterior.save(path := tmp_path_factory.mktemp("saved") / "posterior.safetensors")
    return mtsinfer.load(path)


@pytest.mark.slow
def test_no_run_and_no_draw_has_a_forbidden_value(fitted, loaded):
    for theta in (fitted[1], fitted[0].sample(100_000), loaded.sample(100_000)):
        assert allowed(theta).all()
        assert (set(theta[:, 0].tolist()), set(theta[:, 1].tolist())) == ({0, 1, 2}, {8})


def test_the_probabilities_and_the_evidence_are_the_exact_ones(posterior):
    chances = JOINT.view(3, -1).sum(-1) / JOINT.sum()
    assert posterior.probabilities()["kind"].to_dict() == pytest.approx(
        dict(zip(PRIOR["kind"], chances.tolist(), strict=True)), abs=0.05
    )
    assert abs(posterior.log_evidence - math.log(JOINT.sum() * CELL)) < min(
        4 * posterior.log_evidence_error, 0.25
    )


def test_the_density_is_normalized_and_the_same_after_loading(posterior, loaded):
    points = GRID[torch.randperm(len(GRID))[:3000]]
    density = posterior.log_prob(points).exp()
    assert density.mean() * 12 == pytest.approx(1, abs=4 * 12 * float(density.std()) / len(points) ** 0.5)
    assert not density[~allowed(points)].any()
    clear = points[(points[:, 2:].sum(-1) - 2).abs() > 0.02][:300]
    assert torch.equal(loaded.log_prob(clear), posterior.log_prob(clear))


def test_the_mode(posterior, loaded):
    assert posterior.mode.tolist() == pytest.approx([2, 8, 0.9, 0.8], abs=0.3 * NOISE)
    assert torch.equal(loaded.mode, posterior.mode)


def test_given_values(posterior):
    rest = posterior.given(a=1.3, kind="<b>")
    weights = JOINT * (GRID[:, 0] == 2) * ((GRID[:, 2] - 1.3).abs() < 0.01)
    assert rest.names == ["hours", "b"]
    assert rest.mean[1].item() == pytest.approx(float(weights @ GRID[:, 3] / weights.sum()), abs=0.05)
    assert rest.sample(5000)[:, 1].max() < 0.7
    assert 0.45 < rest.mode[1] < 0.7


@pytest.mark.slow
def test_a_given_value_in_the_tail_is_flagged_and_an_impossible_one_refused(posterior):
    with pytest.warns(CheckWarning, match="a=1.95 lies where the posterior has hardly any mass"):
        assert not posterior.given(a=1.95, kind="low").diagnostics.ok
    for values, message in (
        ({"a": 3}, "no value that"),
        ({"kind": "mid"}, "no value that"),
        ({"z": 1}, "no param"),
    ):
        with pytest.raises(InputError, match=message):
            posterior.given(**values)


def test_tables_and_plots_show_the_categories_as_text(posterior, tmp_path):
    assert "Probabilities of kind.  low: 0." in repr(posterior)
    posterior.report(tmp_path / "report.html")
    assert "&lt;b&gt;: 0." in (tmp_path / "report.html").read_text()
    axes = posterior.plot().axes
    assert [bar.get_height() for bar in axes[0].patches] == pytest.approx(
        list(posterior.probabilities()["kind"]), abs=0.02
    )


def test_models_are_compared_only_on_the_same_data():
    def fit(scale, observed=(0.3, 2.5), **more):
        def simulator(theta):
            return theta + scale * torch.randn(len(theta), 2)

        return mtsinfer.fit_posterior(
            simulator, Normal(0, 1), observed, budget=2000, options={"rounds": 1, "effort": 0.1}, **more
        )

    models = {"tight": fit(0.7), "loose": fit(2.0)}
    laws = [
        torch.distributions.MultivariateNormal(torch.zeros(2), 1 + scale**2 * torch.eye(2))
        for scale in (0.7, 2.0)
    ]
    truth = torch.stack([law.log_prob(torch.tensor([0.3, 2.5])) for law in laws])
    table = mtsinfer.compare(models)
    assert list(table["log_evidence"]) == pytest.approx(truth.tolist(), abs=0.25)
    assert list(table["probability"]) == pytest.approx(truth.softmax(0).tolist(), abs=0.07)
    with pytest.raises(InputError, match="different data"):
        mtsinfer.compare({**models, "other": fit(1.0, (0.3, 2.6))})
    with pytest.raises(InputError, match="their summaries are"):
        mtsinfer.compare({**models, "summarized": fit(1.0, summary=lambda outputs: outputs.sum())})


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_the_neural_mle_of_a_normal_sample(tmp_path):
    values = 2 + 0.5 * torch.randn(20)

    def fit():
        bounds = {"mean": (-5, 5), "sd": (0.1, 3)}
        return mtsinfer.fit_mle(
            lambda theta: Normal(*theta.T).sample(),
            values,
            bounds,
            method="neural",
            output_dir=tmp_path,
            resume=True,
            options={"effort": 0.3, "rounds": 4},
        )

    estimate, sd = fit(), float(values.std(correction=0))
    errors = torch.tensor([sd / 20**0.5, sd / 40**0.5])
    assert ((estimate.theta - torch.tensor([values.mean(), sd])) / errors).abs().max() < 0.4
    # With 20 values the likelihood is skewed, and wider than its curvature says.
    assert (estimate.stderr / errors).tolist() == pytest.approx([1.1, 1.25], abs=0.2)
    assert torch.equal(fit().theta, estimate.theta)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["other units", "mixed", "failing"])
def test_the_evidence_by_quadrature(name):
    problem = exact.EVIDENCE[name]()
    posterior = mtsinfer.fit_posterior(*problem[:3], options={"rounds": 3})
    assert posterior.log_evidence == pytest.approx(problem.log_evidence, abs=0.25)


@pytest.mark.slow
def test_the_number_of_servers_of_a_loss_system():
    problem = exact.loss_system()
    assert problem.total_variation(mtsinfer.fit_posterior(*problem[:3], options=BRIEF).sample(50_000)) < 0.05


@pytest.mark.parametrize("values", [range(8), list("abcdefgh")])
def test_a_discrete_value_that_is_certain(values):
    def simulator(theta):
        return Normal((3 * theta) % 8 if isinstance(values, list) else theta, 0.05).sample()

    posterior = mtsinfer.fit_posterior(
        simulator, {"n": values}, [4.02], budget=1000, options={"rounds": 3, "effort": 0.3}
    )
    assert posterior.probabilities()["n"].max() > 0.995
    assert (posterior.mode.item(), posterior.diagnostics.ok) == (4, True)
