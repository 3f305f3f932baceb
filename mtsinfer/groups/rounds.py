"""The rounds of a pooled fit. The likelihood of one run is learned as ever, and chains move the posterior."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self, cast

import torch
from torch import Tensor

from mtsinfer import storage
from mtsinfer.data.membership import Membership
from mtsinfer.fitting.folder import digest
from mtsinfer.fitting.job import Job
from mtsinfer.flows.mixture import Mixture
from mtsinfer.groups.conclusion import conclude_round
from mtsinfer.groups.joint import Joint, Points, parameters
from mtsinfer.groups.likelihood import GroupLikelihood
from mtsinfer.groups.model import Model
from mtsinfer.groups.posterior import KIND, VERSION, GroupedPosterior
from mtsinfer.groups.sampling import Sample, Sampler, needed_draws
from mtsinfer.groups.smoothing import fitted_flow
from mtsinfer.neural.default import DefaultRound
from mtsinfer.neural.outcomes import record_outcomes
from mtsinfer.neural.plan import has_few_runs, is_hurried
from mtsinfer.neural.round import Block, Round
from mtsinfer.neural.simulating import SimulatingRounds
from mtsinfer.neural.state import NeuralState
from mtsinfer.priors import Prior
from mtsinfer.readers.grouped import GroupedObservations
from mtsinfer.sampling.region import Region, with_neighbours
from mtsinfer.seeding import seeded

# The likelihood's power in the wide posterior is this over the root of the number of observed values.
_POWER = 0.3
# An emulator has no slope to tell from noise. Its power rises to this over so many rounds.
_EMULATED_POWER = 0.15
_WIDE_ROUNDS = 4
# The first chains start at so many draws of the prior, which are taken to have this share of that power.
_PRIOR_DRAWS = 100
_PRIOR_SHARE = 0.1
# In the first rounds the chains always come down from the wide posterior, in case a poor likelihood has
# misled them. Later they do so only where the data have fewer values than _CHEAP.
_DOUBTFUL_ROUNDS = 2
_CHEAP = 1500
# A round keeps so many draws of each posterior, or fewer where they would hold more than _KEPT_VALUES.
_MOST_KEPT = 1000
_FEWEST_KEPT = 48
_KEPT_VALUES = 200_000
# The parameters of so many runs to come show where the likelihood must be accurate.
_DESCRIBING_RUNS = 4000
_COMPONENTS = 8
# In nats: the region of training reaches this far below the usual parameters of each group.
_AROUND = 1.0
# With a precision, the first posterior of N rows has _FIRST_RUNS · N / precision² runs, up to _MOST_FIRST.
_FIRST_RUNS = 0.25
_MOST_FIRST = 200_000


@dataclass
class GroupedState(NeuralState):
    """Its ``posterior`` and ``tempered`` are densities of a run's parameters, over all groups together.

    Attributes:
        draws: of both levels, from the posterior under "narrow" and from its tempered form under "wide".
        marks: in a robust fit, the values that the last round found "suspect", and those it found "gross".
    """

    draws: dict[str, Points] = field(default_factory=dict)
    marks: dict[str, Tensor] = field(default_factory=dict)

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, fields = super().pack()
        for name, points in self.draws.items():
            tensors |= storage.prefixed(f"draws.{name}", points._asdict())
        return tensors | storage.prefixed("marks", self.marks), fields

    @classmethod
    def unpack(cls, stored: storage.Stored) -> Self:
        state = super().unpack(stored)
        found = {name: storage.under(f"draws.{name}", stored.tensors) for name in ("narrow", "wide")}
        state.draws = {name: Points(**parts) for name, parts in found.items() if parts}
        state.marks = storage.under("marks", stored.tensors)
        return state


class _RegionOfGroups(Region):
    """A group that is unlike all others has too few runs to widen the region, and yet belongs in it."""

    def __init__(self, prior: Prior, tempered: Mixture, usual: Tensor) -> None:
        super().__init__(prior, tempered)
        self._edge = min(self._edge, float(self._height(prior.support.unconstrain(usual)).min()) - _AROUND)


class GroupedRound(DefaultRound):
    """Attributes:
    sample: after a last round, the chains' draws of the posterior.
    """

    state: GroupedState
    sample: Sample

    def __init__(
        self, *arguments: Any, model: Model, membership: Membership, needed: float, **keywords: Any
    ) -> None:
        self.model = model
        self.membership = membership
        self._needed = needed
        super().__init__(*arguments, **keywords)

    @property
    def joint(self) -> Joint:
        return Joint(self.model, GroupLikelihood(self.pool(), self.network, self.data, self.membership))

    def training_weights(self) -> Tensor:
        state = self.state
        if state.tempered is None:
            return super().training_weights()
        usual = Points(*(part.median(0).values for part in state.draws["narrow"]))
        self.region = _RegionOfGroups(
            self.prior, state.tempered, self.model.inputs(*parameters(self.model, usual))
        )
        return self.region.weights(state.runs.theta)

    def slow(self) -> Iterator[Block]:
        joint = self.joint
        draws = self.state.draws
        power = self._wide_power(joint)
        if draws:
            sampler = Sampler(joint, draws["wide"], power, self.on_block)
        else:
            sampler = Sampler(joint, joint.from_prior(_PRIOR_DRAWS), _PRIOR_SHARE * power, self.on_block)
        # Runs only have to come near each group. Many rows make a posterior far narrower than that.
        cheap = joint.likelihood.cost < _CHEAP
        draws["wide"] = _thinned(sampler.cool(power, patient=not draws))
        if len(self.state.trained_on) >= _DOUBTFUL_ROUNDS and not cheap:
            sampler = Sampler(joint, draws["narrow"], 1.0, self.on_block)
        narrow = sampler.cool(1.0, patient=self.last or (cheap and not is_hurried(self.settings)))
        if self.last:
            self.sample = sampler.sample(self._needed, self.settings.effort)
            narrow = self.sample.sweeps.flat()
        draws["narrow"] = _thinned(narrow)
        self._describe_runs()
        yield from ()

    def _wide_power(self, joint: Joint) -> float:
        power = _POWER / joint.likelihood.size**0.5
        if self.data.noise is None:
            return power
        return power * max(_EMULATED_POWER / power, 1) ** min(len(self.state.trained_on) / _WIDE_ROUNDS, 1)

    def _describe_runs(self) -> None:
        support = self.model.support
        groups = self.membership.owners[chosen_rows(self.membership.owners, _DESCRIBING_RUNS)]
        narrow, wide = (
            support.scatter(inputs_at(self.model, self.state.draws[name], groups))
            for name in ("narrow", "wide")
        )
        self.state.posterior = fitted_flow(narrow, len(narrow), _COMPONENTS)
        both: Mixture = fitted_flow(torch.cat([narrow, wide]), len(narrow), _COMPONENTS).as_mixture()
        self.state.tempered = with_neighbours(both, support)


class GroupedRounds(SimulatingRounds):
    """Each run stands for one observation, with that one's context and a draw of its group's parameters."""

    state: GroupedState

    def __init__(self, job: Job, model: Model) -> None:
        self.model = model
        self.given = cast(GroupedObservations, job.observations)
        # The model's supports have their circles already, and a run need not take every periodic parameter.
        plain = copy.copy(job)
        plain.periodic = None
        super().__init__(plain, model.run_prior(self.given.membership.constants), model.noise)
        self.job = job
        job.running = {**job.running, "by_name": True}
        self.state = GroupedState.empty(self.prior.dim)

    def propose(self, count: int, key: str = "", tempered: bool = True) -> Tensor:
        key = key or self.next_key
        groups = self.given.context_owners[self._rows(count, key)]
        draws = self.state.draws
        with seeded(self.job.seed, key):
            if not draws:
                theta = self.model.from_prior(self.given.membership.constants[groups])
            else:
                narrow, wide = (inputs_at(self.model, draws[name], groups) for name in ("narrow", "wide"))
                theta = wide.where((torch.rand(count, 1) < 0.5) & tempered, narrow)
        return self.prior.support.round_inside(theta, self.prior.dtype).double()

    def contexts(self, count: int, key: str) -> Tensor | None:
        return None if self.given.context is None else self.given.context[self._rows(count, key)]

    def new_round(self, last: bool) -> Round:
        job = self.job
        return GroupedRound(
            self.prior,
            self.data,
            self.state,
            job.settings,
            last,
            few=has_few_runs(self.expected_runs(), job.settings),
            model=self.model,
            membership=self.given.membership,
            needed=needed_draws(job.precision),
        )

    def conclude(self, last: Round) -> GroupedPosterior:
        assert isinstance(last, GroupedRound)
        with seeded(self.job.seed, "checks"), torch.inference_mode(False):
            return record_outcomes(conclude_round(last, self.job, self.described()), self.job, last)

    def described(self) -> dict[str, Any]:
        return super().described() | {"by": self.given.membership.by}

    def stored(self) -> GroupedPosterior:
        assert self.folder.path is not None
        found = GroupedPosterior.from_stored(
            storage.read(self.folder.path / "posterior.safetensors", {KIND: VERSION})
        )
        found._model = self.model
        return found

    @property
    def _first_budget(self) -> int:
        """Many rows need many runs, and a posterior from far too few would only cost the chains' time."""
        usual = super()._first_budget
        precision = self.job.precision
        if precision is None or self.noise or self._pace:
            return usual
        needed = min(_FIRST_RUNS * len(self.given.context_owners) / precision**2, _MOST_FIRST)
        return min(max(usual, round(needed)), self.job.budget)

    def _rows(self, count: int, key: str) -> Tensor:
        with seeded(self.job.seed, key, "rows"):
            return chosen_rows(self.given.context_owners, count, by_group=not key.startswith("checks"))

    def _identity(self) -> dict[str, Any]:
        membership = self.given.membership
        table = torch.cat([membership.owners.double(), membership.constants.flatten()])
        return super()._identity() | {
            "prior": self.model.hierarchy.fingerprint(),
            "grouping": [
                digest(table),
                digest(torch.tensor(list(repr(membership.labels).encode())).double()),
            ],
        }

    def _simulate_checks(self, count: int, last: Round) -> Round:
        key = f"checks_{len(self.state.trained_on)}"
        self.simulate(self.propose(count, key, tempered=False), key)
        return last


def chosen_rows(owners: Tensor, count: int, by_group: bool = True) -> Tensor:
    """Rows at random. With ``by_group``, half of them are shared evenly among the groups."""
    sizes = owners.bincount()
    chances = 1 / len(owners) + by_group / (sizes.count_nonzero() * sizes[owners].double())
    return torch.multinomial(chances, count, True) if count else owners[:0]


def inputs_at(model: Model, draws: Points, groups: Tensor) -> Tensor:
    """A run's parameters for each of the ``groups``, from one of the ``draws`` at random."""
    chosen = torch.randint(len(draws.shared), groups.shape)
    return model.inputs(*parameters(model, Points(draws.shared[chosen], draws.own[chosen, groups])))


def _thinned(draws: Points) -> Points:
    count = min(max(_KEPT_VALUES // draws.own[0].numel(), _FEWEST_KEPT), _MOST_KEPT)
    return draws.at(torch.randperm(len(draws.shared))[:count])
