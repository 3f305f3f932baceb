"""The result of a pooled fit, and its file."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from mtsinfer import storage
from mtsinfer.data.membership import Membership
from mtsinfer.diagnostics.verdicts import Diagnostics
from mtsinfer.errors import InputError
from mtsinfer.groups.fitted import Fitted, Source
from mtsinfer.groups.model import Model
from mtsinfer.groups.smoothing import smoothed
from mtsinfer.groups.stating import stated_levels
from mtsinfer.names import shown
from mtsinfer.neural.noise import Sizes
from mtsinfer.priors.dependent import named_arguments
from mtsinfer.priors.hierarchy import places_by_name
from mtsinfer.priors.per_group import has_per_group
from mtsinfer.priors.support import Levels, Support
from mtsinfer.results import posterior as plain
from mtsinfer.results.posterior import Posterior
from mtsinfer.results.record import FitRecord
from mtsinfer.running.categories import Categories
from mtsinfer.seeding import seeded

if TYPE_CHECKING:
    import pandas as pd

KIND, VERSION = "grouped_posterior", 1

# A new group's parameters are drawn so many times.
NEWCOMERS = 8000
_PERCENTS = (5, 50, 95)


class GroupedPosterior(Posterior):
    """A posterior of the shared parameters that also knows each group's own.

    A ``group`` is the label of a known one, or None for a new one. Where the prior takes columns of the data,
    a new one is a dict of its values for those. After :func:`mtsinfer.load`, :meth:`for_group` for such a
    new group and :meth:`with_rows` need the ``prior`` of the fit, since a file holds no functions.
    """

    _fitted: Fitted
    _model: Model | None = None
    _kept: storage.Stored | None = None

    @cached_property
    def groups(self) -> "Groups":
        """The posterior of each group's own parameters, by its label. ``summary()`` has them in one table."""
        return Groups(self)

    def for_group(self, group: Any = None, *, prior: Any = None, constraint: Any = None) -> Posterior:
        """The posterior of all that the simulator takes in one group: its own parameters, and shared ones."""
        return self._marginal(
            group,
            self._fitted.taken,
            None if prior is None else self._stated(prior, constraint),
            RunPosterior,
        )

    def predictive(
        self,
        simulator: Callable[..., Any],
        n: int = 1000,
        *,
        group: Any = None,
        context: Any = None,
        **running: Any,
    ) -> Tensor:
        """Outputs ``(n, k)`` of one ``group``, by default a new one. Each is at a draw of its own.

        Without a ``context``, they take that of the group's observations in turn, or that of all groups'.
        """
        return self.for_group(group).predictive(simulator, n, context=context, **running)

    def with_rows(
        self, observed: Any, *, prior: Any = None, seed: int = 0, **reading: Any
    ) -> "GroupedPosterior":
        """The posterior given further rows, of new groups or known ones. It simulates and trains nothing.

        Args:
            observed: a table with the columns of the first.
            reading: ``context``, ``missing``, ``summary``, ``constraint``, ``columns``, ``sheet``, ``unit``,
                ``decimal`` and ``encoding``, as for ``fit_posterior``.
        """
        from mtsinfer.groups.adding import with_rows

        return with_rows(self, observed, prior, seed, **reading)

    def to_arviz(self, draws: int | None = None) -> Any:
        """The groups' parameters have the dimension ``group``. By default all kept draws are given."""
        return super().to_arviz(len(self._fitted.shared) // 4 * 4 if draws is None else draws)

    def save(self, path: storage.PathLike) -> None:
        tensors, fields = self._packed()
        own: dict[str, Tensor] = {}
        fields |= {"posterior_version": plain.VERSION, "groups": storage.flattened(self._fitted, own)}
        tensors |= storage.prefixed("groups", own)
        if self._kept is not None:
            fields |= {"likelihood": [self._kept.kind, self._kept.version, self._kept.fields]}
            tensors |= storage.prefixed("likelihood", self._kept.tensors)
        storage.write(path, KIND, VERSION, tensors, fields)

    @classmethod
    def from_stored(cls, stored: storage.Stored) -> Self:
        fields = stored.fields
        if fields["posterior_version"] > plain.VERSION:
            raise InputError("The file's posterior has a newer format. Upgrade mtsinfer.")
        found = super().from_stored(dataclasses.replace(stored, version=fields["posterior_version"]))
        classes = (Fitted, Source, Sizes, Membership, Support, Levels)
        found._fitted = storage.rebuilt(fields["groups"], storage.under("groups", stored.tensors), classes)
        if "likelihood" in fields:
            kind, version, own = fields["likelihood"]
            found._kept = storage.Stored(kind, version, storage.under("likelihood", stored.tensors), own)
        return found

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{self.groups!r}"

    def _part_for(self, function: Callable[..., Any], skipped: Sequence[str], group: Any = None) -> Any:
        """The posterior of the parameters that a ``function`` names. Without any, the one that was given."""
        places = places_by_name([*self.names, *self._fitted.names])
        named = named_arguments(function, places.keys() - set(skipped))[0]
        chosen = [place for name in named for place in torch.tensor(places[name]).view(-1).tolist()]
        if group is None and sorted(chosen) in ([], list(range(len(self.names)))):
            return self
        return self._marginal(group, chosen) if chosen else self.groups[group]

    def _stated(self, prior: Any, constraint: Any = None) -> Model:
        """The model of the fit, which a loaded one makes anew from its ``prior``."""
        if prior is None and self._model is not None:
            return self._model
        if not has_per_group(prior):
            raise InputError(
                "A saved posterior does not hold the prior's functions. "
                "Give the fit's to for_group or with_rows, as prior=."
            )
        fitted = self._fitted
        periodic = self.record.settings.get("periodic", [])
        noise = self.record.noise[0] if self.record.noise else None
        hierarchy, measurement = stated_levels(
            prior, constraint, periodic, fitted.membership, noise, fitted.source.sizes
        )
        if hierarchy.fingerprint() != fitted.fingerprint:
            raise InputError(
                "prior= is not the prior of the fit. Give the same, and its constraint= if it had one."
            )
        return Model(hierarchy, fitted.taken, measurement)

    def _marginal(
        self, group: Any, places: Sequence[int], model: Model | None = None, kind: type = Posterior
    ) -> Any:
        """Of the parameters at these ``places`` among the shared ones and then a ``group``'s own."""
        fitted = self._fitted
        places = list(places)
        is_new = group is None or isinstance(group, Mapping)
        index = None if is_new else self.groups.place_of(group)
        with seeded(0, "group", 0 if index is None else 1 + index):
            if index is None:
                is_shared = max(places) < len(self.names)
                constants = fitted.membership.constants[:1] if is_shared else self._constants(group or {})
                shared = fitted.shared[torch.arange(NEWCOMERS) % len(fitted.shared)]
                own = shared.new_zeros(NEWCOMERS, len(fitted.names)) if is_shared else fitted.newcomers
                if own is None:
                    own = (model or self._stated(None)).hierarchy.sample(
                        shared, constants.expand(NEWCOMERS, -1)
                    )
                effective = float(len(shared))
                errors = torch.full_like(own[0], torch.nan)
                record = self._new_record(constants)
            else:
                shared = fitted.shared
                own = fitted.own[:, index].double()
                effective = float(fitted.effective[index])
                errors = fitted.errors[index]
                record = self._own_record(index)
            support = Support.joined([self.support, fitted.support])[places]
            density = smoothed(support.scatter(torch.cat([shared, own], 1)[:, places]), support, effective)
        names = [[*self.names, *fitted.names][place] for place in places]
        if places != fitted.taken:
            record = dataclasses.replace(record, noise=None)
        dtype = torch.promote_types(self.dtype, fitted.own.dtype)
        return kind(density, names, dtype, record, torch.cat([self.mc_error, errors])[places])

    def _constants(self, values: Mapping[str, Any]) -> Tensor:
        from mtsinfer.readers.arguments import named_rows

        columns = self._fitted.membership.columns
        if set(values) != set(columns):
            raise InputError(
                f"A new group needs just the columns that the prior takes, which are {shown(columns)}. "
                f"Give them as in group={{{columns[0]!r}: ...}}, to predictive or for_group."
                if columns
                else "The prior takes no columns of the data. For a new group, give group=None."
            )
        if not columns:
            return torch.empty(1, 0, dtype=torch.float64)
        row = {name: [values[name]] for name in columns}
        return named_rows(row, columns, "constant", Categories(self._fitted.source.categories)).view(1, -1)

    def _own_record(self, index: int) -> FitRecord:
        """Another group's misfit is no fault of this one's."""
        record = self.record
        rows = self._fitted.membership.owners == index
        checks = [
            check
            for check in record.diagnostics.values()
            if check.name != "identifiability" and (check.name != "groups" or self._fitted.unfitted[index])
        ]
        record = self._bare_record(Diagnostics(checks))
        if not rows.any():
            return record
        context = None if record.context is None else record.context[rows]
        events = record.events and record.events[rows]
        return dataclasses.replace(record, observed=record.observed[rows], context=context, events=events)

    def _new_record(self, constants: Tensor) -> FitRecord:
        record = self._bare_record(self.diagnostics)
        if record.context is None:
            return record
        context = record.context.clone()
        for place, name in enumerate(self._fitted.membership.columns):
            context[:, [at for at, own in enumerate(record.context_names) if own == name]] = constants[
                0, place
            ]
        return dataclasses.replace(record, context=context)

    def _bare_record(self, diagnostics: Diagnostics) -> FitRecord:
        record = self.record
        context = None if record.predictive_context is None else record.predictive_context[:0]
        return dataclasses.replace(
            record,
            diagnostics=diagnostics,
            predictive=record.predictive[:0],
            predictive_context=context,
            predictive_events=None,
        )


class RunPosterior(Posterior):
    """That of all the parameters of one group's runs, which the simulator gets as it did in the fit."""

    def predictive(
        self, simulator: Callable[..., Any], n: int = 1000, *, context: Any = None, **running: Any
    ) -> Tensor:
        return super().predictive(simulator, n, context=context, by_name=True, **running)


class OwnPosterior(Posterior):
    """That of one group's own parameters. It forecasts with the shared ones, which it does not show."""

    whole: GroupedPosterior
    label: str

    def predictive(
        self, simulator: Callable[..., Any], n: int = 1000, *, context: Any = None, **running: Any
    ) -> Tensor:
        return self.whole.predictive(simulator, n, group=self.label, context=context, **running)

    def _part_for(self, function: Callable[..., Any], skipped: Sequence[str]) -> Posterior:
        return self.whole._part_for(function, skipped, self.label)


class Groups(Mapping[str, Posterior]):
    """Attributes:
    names: those of each group's own parameters.
    """

    def __init__(self, whole: GroupedPosterior) -> None:
        self._whole = whole
        self._fitted = whole._fitted
        self._places = {label: place for place, label in enumerate(self._fitted.membership.labels)}
        self._made: dict[str, Posterior] = {}
        self.names = list(self._fitted.names)

    def summary(self) -> "pd.DataFrame":
        """A row for each group and parameter, with the columns of a posterior's summary."""
        import pandas as pd

        fitted = self._fitted
        own = fitted.own.double()
        if fitted.support.periodic:
            own = torch.stack([fitted.support.unrolled(each) for each in own.unbind(1)], 1)
        ranks = [round(percent / 100 * (len(own) - 1)) for percent in _PERCENTS]
        quantiles = dict(
            zip((f"{percent}%" for percent in _PERCENTS), own.sort(0).values[ranks], strict=True)
        )
        columns = {"mean": own.mean(0), "sd": own.std(0), **quantiles, "mc_error": fitted.errors}
        index = pd.MultiIndex.from_product(
            [list(self), self.names], names=[fitted.membership.by, "parameter"]
        )
        return pd.DataFrame({name: values.flatten().numpy() for name, values in columns.items()}, index)

    def place_of(self, label: Any) -> int:
        if str(label) not in self._places:
            by = self._fitted.membership.by
            raise UnknownGroupError(f"There is no {by} {label!r}. The fit has {shown(list(self))}.")
        return self._places[str(label)]

    def __getitem__(self, label: Any) -> Posterior:
        self.place_of(label)
        if (label := str(label)) not in self._made:
            first = len(self._whole.names)
            own = self._whole._marginal(label, range(first, first + len(self.names)), kind=OwnPosterior)
            own.whole = self._whole
            own.label = label
            self._made[label] = own
        return self._made[label]

    def __contains__(self, label: object) -> bool:
        return str(label) in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        by = self._fitted.membership.by
        return f"Each {by} of {len(self):,} has its own {', '.join(self.names)}: see .groups.summary()."


class UnknownGroupError(InputError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])
