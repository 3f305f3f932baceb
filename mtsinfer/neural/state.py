"""Everything that one round of the neural method hands to the next, and its stored form."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from mtsinfer.errors import InputError
from mtsinfer.events import Events
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.mixture import Mixture
from mtsinfer.neural.coding.stand_ins import shown
from mtsinfer.priors import Prior
from mtsinfer.priors.support import Support
from mtsinfer.running.blanks import marked
from mtsinfer.running.chunks import changing_width
from mtsinfer.storage import Stored, prefixed, under

# Each round's marginals are remembered by these quantiles of this many draws.
_LEVELS, _DRAWS = (torch.arange(40, dtype=torch.float64) + 0.5) / 40, 4000
# What an earlier version lacks of these keeps its default.
_PLAIN_FIELDS = (
    "from_prior",
    "trained_on",
    "noise_warning",
    "inherited",
    "resting",
    "error",
    "concluded",
    "statistics",
)


@dataclass(frozen=True)
class Runs:
    """Parameters ``(n, d)``, outputs ``(n, k)`` and perhaps a context ``(n, c)``, all in float64.

    A failed run's outputs are all NaN. Where runs are logs, the only output is the number of ``events``.
    """

    theta: Tensor
    outputs: Tensor
    context: Tensor | None = None
    events: Events | None = None

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: Any) -> "Runs":
        context = None if self.context is None else self.context[rows]
        events = None if self.events is None else self.events[rows]
        return Runs(self.theta[rows], self.outputs[rows], context, events)

    @property
    def width(self) -> int:
        """How many values a run has, or has on average."""
        if self.events is None:
            return self.outputs.shape[1]
        return 1 + int(self.events.counts.sum()) * self.events.width // max(len(self), 1)

    def at(self, theta: Tensor) -> "Runs":
        """The same outputs, as if other parameters had given them."""
        return replace(self, theta=theta)

    @property
    def succeeded(self) -> Tensor:
        return ~self.outputs[:, :1].isnan().any(-1)


def told_runs(
    prior: Prior, theta: Tensor, outputs: Tensor, context: Tensor | None, blanks: bool = False
) -> tuple[Runs, dict[str, int]]:
    """Runs that were made elsewhere, checked, and the number that failed by each cause."""
    if context is not None and len(context) != len(theta):
        raise InputError(f"The context has {len(context)} rows. Give one for each of the {len(theta)} runs.")
    if not (inside := prior.support.contains(theta)).all():
        row = int(inside.int().argmin())
        raise InputError(
            f"The parameters {theta[row].tolist()} in row {row + 1} are outside the prior's support. "
            f"Drop such rows, and check that the columns are in the order {', '.join(prior.names)}."
        )
    infinite, missing = outputs.isinf().any(-1), outputs.isnan().any(-1) & (not blanks)
    outputs = marked(outputs) if blanks else outputs
    counts = {"nan": int(missing.sum()), "infinity": int((infinite & ~missing).sum())}
    runs = Runs(theta, outputs.masked_fill((infinite | missing)[:, None], torch.nan), context)
    return runs, {cause: count for cause, count in counts.items() if count}


@dataclass
class NeuralState:
    """The simulations and the training so far.

    Attributes:
        from_prior: how many of the first runs were drawn from the prior.
        inherited: how many of them came with a learned likelihood, and were not simulated for this fit.
        trained_on: for each finished round, how many runs there were.
        weights: the ``state_dict`` of each kind of likelihood that is still trained, under its name.
        tempered: a mixture fitted to prior × likelihood^β with β < 1, which marks where training looks.
        quantiles: of each finished round's posterior marginals, ``(rounds, levels, d)``.
        steps: how many fast and slow steps were taken.
        resting: the kinds of network that the early rounds no longer train, once they have been compared.
        error: the last finished posterior's largest ``mc_error``, in its standard deviations.
        concluded: how many runs the last finished posterior was trained on.
        noise_warning: why the simulator's noise is in doubt, if it is.
        stand_ins: the numbers that stand for blanks in the runs, from the first round on.
        statistics: the names of those that a robust fit uses in place of the data, once it has to.
    """

    runs: Runs
    quantiles: Tensor
    from_prior: int = 0
    trained_on: list[int] = field(default_factory=list)
    failures: Counter[str] = field(default_factory=Counter)
    weights: dict[str, Tensor] = field(default_factory=dict)
    posterior: PosteriorFlow | None = None
    tempered: Mixture | None = None
    traces: dict[str, Tensor] = field(default_factory=dict)
    steps: Counter[str] = field(default_factory=Counter)
    noise_warning: str | None = None
    inherited: int = 0
    resting: list[str] | None = None
    error: float | None = None
    concluded: int = 0
    stand_ins: Tensor | None = None
    statistics: list[str] | None = None
    _room: Tensor | None = field(default=None, repr=False)

    @classmethod
    def empty(cls, dim: int) -> Self:
        blank = torch.empty(0, dim, dtype=torch.float64)
        return cls(Runs(blank, blank[:, :0]), blank.new_empty(0, len(_LEVELS), dim))

    @property
    def all_inherited(self) -> bool:
        """Whether no run was made for these data."""
        return self.inherited == len(self.runs)

    def add(self, new: Runs, failures: dict[str, int], planned: int = 0) -> None:
        """The ``new`` outputs may have no columns where all failed. There will be ``planned`` runs in all."""
        if self.stand_ins is not None and new.outputs.shape[1] == len(self.stand_ins):
            new = replace(new, outputs=shown(new.outputs, self.stand_ins))
        old, outputs, width = self.runs, new.outputs, self.runs.outputs.shape[1]
        if outputs.shape[1] == 0:
            outputs = old.outputs.new_full((len(new), width), torch.nan)
        if old and outputs.shape[1] != width:
            raise changing_width(width, outputs.shape[1])
        context = (
            None if old.context is None or new.context is None else torch.cat([old.context, new.context])
        )
        events = None if old.events is None or new.events is None else old.events.followed_by(new.events)
        self.runs = (
            Runs(torch.cat([old.theta, new.theta]), self._followed_by(outputs, planned), context, events)
            if old
            else new
        )
        self.failures.update(failures)

    def _followed_by(self, new: Tensor, planned: int) -> Tensor:
        """The outputs may take gigabytes. So room is left for those to come, which saves copies."""
        old = self.runs.outputs
        count = len(old) + len(new)
        if self._room is None or self._room.data_ptr() != old.data_ptr() or len(self._room) < count:
            self._room = old.new_empty(max(count, planned), old.shape[1])
            self._room[: len(old)] = old
        self._room[len(old) : count] = new
        return self._room[:count]

    def warm(self, name: str, network: nn.Module) -> None:
        """Give a network the weights that it last had, if they still fit."""
        own = dict(network.named_parameters())
        earlier = {key: value for key, value in under(name, self.weights).items() if key in own}
        if all(value.shape == own[key].shape for key, value in earlier.items()):
            network.load_state_dict(earlier, strict=False)

    @torch.no_grad()
    def finish_round(self, weights: dict[str, Tensor], support: Support) -> None:
        assert self.posterior is not None
        # A network that rested keeps its weights for the last round.
        trained = {name.partition(".")[0] for name in weights}
        self.weights = {
            name: value for name, value in self.weights.items() if name.partition(".")[0] not in trained
        }
        self.weights |= {name: value.cpu().float().clone() for name, value in weights.items()}
        self.trained_on.append(len(self.runs))
        theta = support.unrolled(support.constrain(self.posterior.sample(_DRAWS))[0])
        self.quantiles = torch.cat([self.quantiles, theta.quantile(_LEVELS, dim=0)[None]])

    def forget_round(self) -> None:
        """The last round no longer counts, though its training stays."""
        self.trained_on.pop()
        self.quantiles = self.quantiles[:-1]

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = {"theta": self.runs.theta, "outputs": self.runs.outputs, "quantiles": self.quantiles}
        tensors |= {} if self.runs.context is None else {"context": self.runs.context}
        tensors |= {} if self.stand_ins is None else {"stand_ins": self.stand_ins}
        tensors |= prefixed("weights", self.weights) | prefixed("trace", self.traces)
        for name, module in (("posterior", self.posterior), ("widened", self.tempered)):
            tensors |= prefixed(name, module.state_dict() if module is not None else {})
        fields = {name: getattr(self, name) for name in (*_PLAIN_FIELDS, "failures", "steps")}
        if self.runs.events is not None:
            logs, names = self.runs.events.pack("events")
            tensors |= logs
            fields |= names
        return tensors, {**fields, "flow": None if self.posterior is None else self.posterior.layout}

    @classmethod
    def unpack(cls, stored: Stored) -> Self:
        tensors, fields = stored.tensors, stored.fields
        tempered, weights = under("widened", tensors), under("weights", tensors)
        return cls(
            runs=Runs(
                tensors["theta"], tensors["outputs"], tensors.get("context"), Events.unpack(stored, "events")
            ),
            quantiles=tensors["quantiles"],
            stand_ins=tensors.get("stand_ins"),
            failures=Counter(fields["failures"]),
            # Version 1 knew only the column-wise likelihood.
            weights=prefixed("columns", weights) if stored.version == 1 else weights,
            posterior=fields["flow"] and PosteriorFlow.restore(fields["flow"], under("posterior", tensors)),
            tempered=Mixture(**tempered) if tempered else None,
            traces=under("trace", tensors),
            steps=Counter(fields["steps"]),
            **{name: fields[name] for name in _PLAIN_FIELDS if name in fields},
        )
