"""The neural method from round to round, whoever runs the simulations."""

import gc
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtsinfer.data.dataset import LEAST_SIDE, LEAST_STEPS, MOST_CHANNELS, Dataset
from mtsinfer.data.measurement import Measurement
from mtsinfer.errors import InputError
from mtsinfer.fitting.folder import digest
from mtsinfer.fitting.job import Job
from mtsinfer.neural.amortized import AnsweringRound
from mtsinfer.neural.checks.uncertainty import doubtful_draws
from mtsinfer.neural.conclusion import conclude
from mtsinfer.neural.default import DefaultRound
from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.outcomes import prepare_outcomes, record_outcomes, require_same_blanks
from mtsinfer.neural.paper import PaperRound, algorithm_3
from mtsinfer.neural.plan import Stage, has_few_runs
from mtsinfer.neural.round import Round
from mtsinfer.neural.settings import PaperNeural
from mtsinfer.neural.state import NeuralState, Runs
from mtsinfer.neural.training.epochs import in_turn
from mtsinfer.priors import Prior
from mtsinfer.priors.rejection import kept_draws
from mtsinfer.readers.given import Observations
from mtsinfer.seeding import seeded
from mtsinfer.storage import prefixed

# The share of a round's runs that come from the tempered posterior. They teach the likelihood's slope.
_TEMPERED_SHARE = 0.5
# Runs with more values than this are worth the time of a garbage collection.
_MANY_VALUES = 10_000_000


def observed_identity(prior: Prior, given: Observations) -> dict[str, Any]:
    """What must stay the same for stored rounds to go on."""
    context = None if given.context is None else digest(given.context)
    return {"prior": prior.fingerprint(), "observation": digest(given.numbers), "context": context}


def function_name(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", type(function).__name__)


def require_logs_allowed(job: Job, noise: Measurement | None) -> None:
    """Refuse the options that need the same outputs in every run."""
    refused = {
        "noise=": noise is not None,
        'missing="outcome"': job.missing == "outcome",
        f'likelihood="{job.settings.likelihood}"': job.settings.likelihood != "auto",
        f'method="{job.method}"': isinstance(job.settings, PaperNeural),
    }
    for option in (option for option in refused if refused[option]):
        raise InputError(
            f"The runs differ in length, and {option} needs the same outputs in each. Leave it out, or let "
            "the simulator return a fixed number of values."
        )


class Inheritance(NamedTuple):
    """What a fit takes over from a likelihood that was learned on the whole prior.

    Attributes:
        form: a run's width, its shape and its outputs' names.
        models: the likelihood of that ``kind``, and then its replicas.
    """

    runs: Runs
    form: tuple[Any, ...]
    kind: str
    models: list[Likelihood]


class Rounds:
    """Trains on the runs in ``state``. A subclass that has a simulator adds to them in :meth:`simulate`."""

    data: Dataset
    noise: Measurement | None = None

    def __init__(self, job: Job, prior: Prior, state: NeuralState) -> None:
        self.job, self.prior, self.state = job, prior.with_periodic(job.periodic), state
        self.on_block: Callable[[], Any] = lambda: None
        self.learned: Inheritance | None = None

    def run(self, stages: Iterable[Stage]) -> Any:
        """Go through ``stages``, and deliver the posterior of each that is a last one."""
        posterior = None
        for stage, finished in algorithm_3(stages, self.propose, self.simulate, self.train):
            if stage.checks:
                finished = self._simulate_checks(stage.checks, finished)
            if stage.checks is not None:
                posterior = self.finish(self.conclude(finished))
            # A round refers to itself, so it would hold on to its copy of the runs until Python next looks.
            del finished
            if len(self.state.runs) * self.state.runs.width > _MANY_VALUES:
                gc.collect()
            self.save()
        return posterior

    @property
    def next_key(self) -> str:
        """The name of the coming round's runs, from which their seed is derived."""
        return f"round_{len(self.state.trained_on) + 1}"

    def take(self, data: Dataset) -> None:
        """Fit these observations, whose shape the first runs have settled."""
        if data.events is not None:
            require_logs_allowed(self.job, self.noise)
        if self.job.settings.likelihood == "series" and data.steps < LEAST_STEPS:
            raise InputError(
                f'likelihood="series" needs at least {LEAST_STEPS} steps, and a run has {data.steps}. '
                "Leave the option out, or return the steps along a run's first axis."
            )
        if self.job.settings.likelihood == "field" and data.grid is None:
            raise InputError(
                'likelihood="field" needs runs of the shape (H, W) or (H, W, channels), with sides of at '
                f"least {LEAST_SIDE}, up to {MOST_CHANNELS} channels and no summary. Leave the option out."
            )
        if self.noise and self.job.missing == "outcome":
            raise InputError(
                'noise= gives every output a value, and so takes no missing="outcome". Add the noise inside '
                "the simulator, before it decides on a NaN."
            )
        self.data = data._replace(noise=self.noise)

    def inherit(self, learned: Inheritance) -> None:
        """Start from its runs. Its networks serve the first round as they are, unless the data have gaps."""
        self.take(self.job.observations.shaped(*learned.form))
        runs, state = learned.runs, self.state
        state.stand_ins = learned.models[0].form.stand_ins
        require_same_blanks(self.job, state.stand_ins is not None)
        values = self.data.values if self.data.events is None else self.data.events.values
        self.learned = learned if self.noise or not values.isnan().any() else None
        state.runs = runs if self.learned else runs[self.prior.support.contains(runs.theta)]
        state.from_prior = state.inherited = len(state.runs)
        state.weights = prefixed(learned.kind, learned.models[0].state_dict())

    def simulate(self, theta: Tensor, key: str = "") -> None:
        raise NotImplementedError

    def save(self) -> None:
        """Keep what is needed to go on after this round."""

    def propose(self, count: int, key: str = "", tempered: bool = True) -> Tensor:
        """Parameters from the prior at first, and then from the posterior and its tempered form."""
        posterior, wider = self.state.posterior, self.state.tempered if tempered else None
        if posterior is None:
            return self.from_prior(count, key)

        def draw(size: int) -> Tensor:
            free = posterior.sample(size)
            if wider is not None:
                free = torch.where(torch.rand(size, 1) < _TEMPERED_SHARE, wider.sample(size), free)
            return self._parameters(free)

        with seeded(self.job.seed, key or self.next_key), torch.no_grad():
            return draw(count) if self.prior.fills else kept_draws(count, draw, self.prior.allows)

    def from_prior(self, count: int, key: str) -> Tensor:
        with seeded(self.job.seed, key or self.next_key), torch.no_grad():
            return self.prior.support.round_inside(self.prior.sample(count), self.prior.dtype).double()

    def contexts(self, count: int, key: str) -> Tensor | None:
        """The context of each new run: the observations' own, each equally often."""
        context = self.job.observations.context
        if context is None:
            return None
        with seeded(self.job.seed, key, "context"):
            return in_turn(context, count)

    def train(self, stage: Stage) -> Round:
        self.data = prepare_outcomes(self.job, self.state, self.data)
        return self.run_round(stage)

    def run_round(self, stage: Stage) -> Round:
        with seeded(self.job.seed, "round", len(self.state.trained_on)), torch.inference_mode(False):
            module = self.new_round(last=stage.checks is not None)
            module.on_block = self.on_block
            self.job.driver.run(module)
        return module

    def new_round(self, last: bool) -> Round:
        arguments = self.prior, self.data, self.state, self.job.settings, last
        if self.learned and not self.state.trained_on:
            return AnsweringRound(*arguments, kind=self.learned.kind, learned=self.learned.models)
        if isinstance(self.job.settings, PaperNeural):
            return PaperRound(*arguments)
        return DefaultRound(*arguments, few=has_few_runs(self.expected_runs(), self.job.settings))

    def expected_runs(self) -> int:
        """How many runs the fit will have in the end, as far as that is known."""
        return max(self.job.budget + self.state.inherited, len(self.state.runs))

    def conclude(self, last: Round) -> Any:
        with seeded(self.job.seed, "checks"), torch.inference_mode(False):
            return record_outcomes(conclude(last, self.described()), self.job, last)

    def finish(self, result: Any) -> Any:
        """What becomes of a last round's result."""
        return self.deliver(result)

    def deliver(self, result: Any) -> Any:
        return self.job.deliver(result)

    def described(self) -> dict[str, Any]:
        summary = self.job.running.get("summary")
        budget = self.job.budget or len(self.state.runs)
        return {
            **self.job.described,
            "budget": budget,
            **({"summary": function_name(summary)} if summary else {}),
        }

    def _simulate_checks(self, count: int, last: Round) -> Round:
        """Run ``count`` simulations at the answer. Half go first to any mass that no simulation supports."""
        state, key = self.state, f"checks_{len(self.state.trained_on)}"
        with seeded(self.job.seed, key, "doubtful"):
            doubtful = doubtful_draws(last, count // 2)
        if doubtful is not None:
            self.simulate(self._parameters(doubtful), f"{key}_doubtful")
            # The last round is done again, and counts once.
            state.forget_round()
            last, count = self.train(Stage(0, count)), count - len(doubtful)
        self.simulate(self.propose(count, key, tempered=False), key)
        return last

    def _parameters(self, free: Tensor) -> Tensor:
        support = self.prior.support
        return support.round_inside(support.constrain(free)[0], self.prior.dtype).double()
