"""What always holds among the columns of a log, found from the simulator's runs.

A clock time is at least the one before it, and a customer leaves after arriving and after the one ahead.
Such a column is replaced by its distance from that bound, which is the wait or the service time that the
simulator drew. The change has a Jacobian of 1, so a density of the distances is one of the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.events import Block, Events

# Relations are sought in about so many rows, of which no log gives more than _ROWS_OF_A_LOG.
_ROWS = 30_000
_ROWS_OF_A_LOG = 300
_LEAST_LOGS = 50
# Relative to a column's size: what rounding can leave of an exact relation, in float32 and in float64.
_SINGLE_ROUNDING = 2e-6
_DOUBLE_ROUNDING = 1e-11
# With several servers, a customer waits for the second or a later one of the earlier ends, up to this many.
_MOST_SERVERS = 16
# A column is a time if it has this correlation with the clock within a log. It sets the order of the rows
# only with the higher one, in nine logs of ten.
_TIME_CORRELATION = 0.7
_KEY_CORRELATION = 0.9
_CORRELATED_ROWS = 8
# A term is part of a bound if it is the tightest in this share of the rows.
_TIGHT_SHARE = 0.002
# In nats for each row: what a bound, or else the step from the row before, must gain over the plain level.
_BOUND_GAIN = 0.3
_STEP_GAIN = 0.6
# Wider tables hold marks of one kind, such as genotypes. Their columns are compared only with their own past.
_MOST_RELATED = 24
# Whether the others determine a column is tested on so many rows, if there are _ROWS_PER_TERM for each term.
_REGRESSED_ROWS = 3000
_ROWS_PER_TERM = 3
# Far from zero, rounding could hide a column's whole spread. So no more of that than this may be left.
_UNEXPLAINED = 0.01


class Base(NamedTuple):
    """What a column is measured from: the greatest of some terms, or with a ``sign`` of −1 the least.

    Attributes:
        terms: places among those of :meth:`Relations.terms`. With none, the column stands as it is.
        bound: whether the column never lies beyond it.
    """

    terms: list[int]
    sign: int = 1
    bound: bool = False

    def distances(self, values: Tensor, terms: Tensor) -> Tensor:
        if not self.terms:
            return values
        return self.sign * values - (self.sign * terms[..., self.terms]).amax(-1)


@dataclass(frozen=True)
class Relations:
    """Its methods take rows that :meth:`arranged` gave, in which the clock comes first if there is one.

    Attributes:
        order: the observed columns: first the times, from the earliest on, and then the marks.
        times: how many of them are times.
        origin: the row that stands before a log's first.
        bases: one for each column.
        free: false for a column that the earlier ones and the earlier rows determine.
        ranks: pairs of a later time and how many of its greatest earlier values are terms.
    """

    order: list[int]
    times: int
    origin: Tensor
    bases: list[Base]
    free: Tensor
    ranks: list[list[int]]

    @classmethod
    def fit(cls, runs: Events, observed: Events) -> Self:
        """Only the columns that were ``observed`` count. The first of the ``runs`` are looked at."""
        columns = observed.values.isfinite().all(0).nonzero()[:, 0].tolist()
        runs = runs.cut(_ROWS_OF_A_LOG).within(_ROWS, _LEAST_LOGS)
        times = _times(runs, observed, columns)
        order = times + [column for column in columns if column not in times]
        count = len(order)
        blank = cls(
            order, len(times), torch.zeros(count).double(), [], torch.ones(count, dtype=torch.bool), []
        )
        blocks = [blank.arranged(block) for block in runs.blocks() if block.counts.any()]
        if not blocks:
            return replace(blank, bases=[Base([])] * count)
        ranks = [[column, _MOST_SERVERS] for column in range(1, len(times))]
        trial = replace(blank, origin=_origin(blocks, len(times)), ranks=ranks)
        terms, first = trial._sample(blocks)
        bases = [trial._base(column, terms, first) for column in range(count)]
        return replace(trial, bases=bases)._trimmed()._with_free(blocks)

    def arranged(self, block: Block) -> Block:
        """The observed columns in their order, and the rows in that of the clock."""
        rows = block.rows[..., self.order].nan_to_num()
        if self.times and (rows[..., 0].diff() < 0).any():
            places = rows[..., 0].masked_fill(~block.real, torch.inf).argsort(dim=1, stable=True)
            last = places.gather(1, (block.counts[:, None] - 1).clamp(min=0))
            rows = rows.gather(1, places.where(block.real, last)[..., None].expand_as(rows))
        return block._replace(rows=rows)

    def before(self, rows: Tensor) -> Tensor:
        """``(B, L + 1, m)``: the row before each, and at last the last."""
        return torch.cat([self.origin.expand(len(rows), 1, -1), rows], 1)

    def terms(self, rows: Tensor) -> Tensor:
        """``(B, L, q)``: each row, the one before, and the greatest earlier values of the later times."""
        before = self.before(rows)[:, :-1]
        greatest = []
        for column, depth in self.ranks:
            left = rows[..., column]
            for _ in range(depth):
                record = torch.cat([before[:, :1, column], left[:, :-1]], 1).cummax(1).values
                greatest.append(record[..., None])
                left = left.minimum(record)
        return torch.cat([rows, before, *greatest], -1)

    def distances(self, rows: Tensor) -> Tensor:
        """``(B, L, m)``: how far each column lies from its base."""
        terms = self.terms(rows)
        return torch.stack([base.distances(rows[..., at], terms) for at, base in enumerate(self.bases)], -1)

    def is_running(self, column: int) -> bool:
        """Whether the column is measured from its own last value, as a clock or a running total is."""
        return self.bases[column].terms == [len(self.order) + column]

    def name_of(self, column: int, names: Sequence[str]) -> str:
        """What to call a column's distances. The ``names`` are in the columns' order here."""
        base = self.bases[column]
        if not base.terms:
            return names[column]
        if self.is_running(column):
            return f"the {'wait' if column < self.times else 'step'} in {names[column]}"
        return f"{names[column]} {'above' if base.sign > 0 else 'below'} its bound"

    def _sample(self, blocks: list[Block]) -> tuple[Tensor, Tensor]:
        """The terms of all rows, and whether each row is a log's first."""
        terms = torch.cat([self.terms(block.rows)[block.real] for block in blocks])
        return terms, torch.cat([block.real.nonzero()[:, 1] == 0 for block in blocks])

    def _known(self, column: int, width: int) -> list[int]:
        """The terms that come before this column."""
        count = len(self.order)
        return [count + column] if count > _MOST_RELATED else [*range(column), *range(count, width)]

    def _base(self, column: int, terms: Tensor, first: Tensor) -> Base:
        count = len(self.order)
        values = terms[:, column]
        known = self._known(column, terms.shape[1])
        if column < self.times:
            among = [term for term in known if term % count < self.times or term >= 2 * count]
            return _bound(values, terms, among, 1)
        if first.all():
            return Base([])
        among = [term for term in known if term < 2 * count]
        options = [
            (Base([]), 0.0),
            (Base([count + column]), _STEP_GAIN),
            (_bound(values, terms, among, 1), _BOUND_GAIN),
            (_bound(values, terms, among, -1), _BOUND_GAIN),
        ]
        resolution = 0.1 * (values - terms[:, count + column])[~first].abs().mean()

        def cost(option: tuple[Base, float]) -> float:
            """Stands in for the entropy of the distances, whether they are discrete or not."""
            distances = option[0].distances(values, terms)[~first]
            return (
                float(((distances - distances.median()).abs() + resolution + 1e-300).log().mean()) + option[1]
            )

        return min(options, key=cost)[0]

    def _trimmed(self) -> Self:
        """Without the greatest earlier values that no base uses."""
        start = 2 * len(self.order)
        used = {term for base in self.bases for term in base.terms}
        kept = list(range(start))
        ranks = []
        for column, depth in self.ranks:
            needed = max((rank + 1 for rank in range(depth) if start + rank in used), default=0)
            kept += range(start, start + needed)
            ranks.append([column, needed])
            start += depth
        bases = [base._replace(terms=[kept.index(term) for term in base.terms]) for base in self.bases]
        return replace(self, bases=bases, ranks=ranks)

    def _with_free(self, blocks: list[Block]) -> Self:
        terms, first = self._sample(blocks)
        free = []
        for column, base in enumerate(self.bases):
            values = terms[:, column]
            known = terms[:, self._known(column, terms.shape[1])]
            views = values, base.distances(values, terms)
            slack = _rounding(terms) * (values.abs() + values.abs().mean())
            # A first row has no row before it, and so may follow a rule of its own.
            determined = [
                any(_is_determined(view[rows], known[rows], slack[rows]) for view in views)
                for rows in (first, ~first)
            ]
            free.append(not all(determined))
        return replace(self, free=torch.tensor(free))


def _times(runs: Events, observed: Events, columns: list[int]) -> list[int]:
    """The columns that are times, the earliest first. Rows are sorted by that one."""
    rows = runs.compact().values
    whole = (rows == rows.round()).all(0)
    steps = _steps(runs)
    if not len(steps):
        return []
    # Whole numbers with many repeats are running totals or labels.
    rising = (steps >= 0).all(0) & ((steps > 0).double().mean(0) > 0.5 * whole)
    counting = whole & (steps == 1).all(0)
    if not (rising & ~counting)[columns].any() and len(own := _steps(observed)) >= _CORRELATED_ROWS:
        # A simulator may give its events in any order, where the data are sorted.
        rising = (own >= 0).all(0) & (own > 0).any(0) & ~whole & _trendless(runs)
    clocks = [column for column in columns if rising[column] and not counting[column]]
    if not clocks:
        return []
    means = rows.mean(0)
    clock = min(clocks, key=lambda column: (bool(whole[column]), float(means[column])))
    correlations = _correlations(runs, clock)
    alike = (whole == whole[clock]) & ~counting
    earlier = _never_below(rows[:, clock, None], rows) & (
        correlations.quantile(0.1, dim=0) > _KEY_CORRELATION
    )
    keys = [column for column in columns if column == clock or (alike[column] and earlier[column])]
    key = min(keys, key=lambda column: float(means[column]))
    later = _never_below(rows, rows[:, key, None]) & (correlations.median(0).values > _TIME_CORRELATION)
    others = [column for column in columns if column != key and alike[column] and later[column]]
    return [key, *sorted(others, key=lambda column: float(means[column]))]


def _rounding(values: Tensor) -> float:
    """Whole numbers are exact, however large, as the seconds of timestamps are."""
    single = (values == values.float()).all() and (values != values.round()).any()
    return _SINGLE_ROUNDING if single else _DOUBLE_ROUNDING


def _never_below(upper: Tensor, lower: Tensor) -> Tensor:
    """For each column, up to rounding."""
    return (upper >= lower - _rounding(upper) * upper.abs()).all(0)


def _steps(logs: Events) -> Tensor:
    """``(rows, m)``: the changes from one row to the next."""
    return torch.cat([logs.values[:0], *(table.diff(dim=0) for table in logs.tables())])


def _trendless(runs: Events) -> Tensor:
    """Marks the columns whose steps are large beside their levels, as those of a walk are not."""
    tables = [table for table in runs.tables() if len(table) >= _CORRELATED_ROWS] or [runs.values]
    ratios = [table.diff(dim=0).square().mean(0) / table.var(0) for table in tables]
    return torch.stack(ratios).nan_to_num().median(0).values > 0.5


def _correlations(runs: Events, column: int) -> Tensor:
    """``(logs, m)``: of each column with this one, within each log that is long enough."""
    tables = [table for table in runs.tables() if len(table) >= _CORRELATED_ROWS] or [runs.compact().values]
    centred = (functional.normalize(table - table.mean(0), dim=0) for table in tables)
    return torch.stack([table.T @ table[:, column] for table in centred])


def _origin(blocks: list[Block], times: int) -> Tensor:
    """The least first value of a column that rises, the greatest of one that falls, or else a usual one."""
    firsts = torch.cat([block.rows[block.counts > 0, 0] for block in blocks])
    steps = torch.cat([block.rows[block.counts > 0].diff(dim=1).flatten(0, 1) for block in blocks])
    low, high = firsts.aminmax(dim=0)
    # The sample's earliest start is not the earliest that there can be.
    room = (firsts.quantile(0.1, dim=0) - low) * (firsts != firsts.round()).any(0)
    low = (low - room).where((low < 0) | (low > 2 * room), 0.0)
    origin = low.where((steps >= 0).all(0), high.where((steps <= 0).all(0), firsts.median(0).values))
    return origin.where(torch.arange(len(origin)) >= times, low[0])


def _bound(values: Tensor, terms: Tensor, among: list[int], sign: int) -> Base:
    """The terms that the ``values`` never fall below, or with a ``sign`` of −1 never exceed."""
    slack = sign * (values[:, None] - terms[:, among])
    holds = _never_below(sign * values[:, None], sign * terms[:, among])
    if not holds.any():
        return Base([])
    wins = slack.masked_fill(~holds, torch.inf).argmin(1).bincount(minlength=len(among))
    tight = [
        term for term, count in zip(among, wins.tolist(), strict=True) if count >= _TIGHT_SHARE * len(values)
    ]
    return Base(tight, sign, bound=True)


def _is_determined(distances: Tensor, terms: Tensor, slack: Tensor) -> bool:
    """Whether they are a linear function of the ``terms``, cut off at their least, as a queue's waits are."""
    if not len(distances) or not (above := distances > distances.min() + slack).any():
        return True
    design = functional.pad((terms - terms.mean(0))[:, (terms != terms[0]).any(0)], (1, 0), value=1.0)
    rows = above.nonzero()[:: 1 + int(above.sum()) // _REGRESSED_ROWS, 0]
    if len(rows) < _ROWS_PER_TERM * design.shape[1]:
        return False
    sizes = design.square().mean(0).sqrt()
    slopes = torch.linalg.lstsq(design[rows] / sizes, distances[rows, None], 1e-6, driver="gelsd").solution
    parts = design * (slopes[:, 0] / sizes)
    misses = (parts.sum(1).maximum(distances.min()) - distances).abs()
    exact = (misses <= slack + _SINGLE_ROUNDING * parts.abs().sum(1)).all()
    return bool(exact and misses.mean() < _UNEXPLAINED * distances.std())
