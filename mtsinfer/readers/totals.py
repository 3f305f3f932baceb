"""Rows that sum up other rows. Their arithmetic gives them away, and their label says how sure that is."""

import calendar
import contextlib
import re
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

from mtsinfer.errors import InputError
from mtsinfer.readers import spelling
from mtsinfer.readers.account import quoted, span
from mtsinfer.readers.columns import CellError
from mtsinfer.readers.spelling import DATE, DURATION, MISSING, NUMBER, TEXT
from mtsinfer.readers.table import Table

_SURE = re.compile(r"(grand )?totals?:?|sum:?|average:?", re.IGNORECASE)
# These words only spare a warning, or add one where the arithmetic fails. A total needs none of them.
_WORDS = re.compile(
    r".*\b((sub-?)?tota(l[es]?|al)|sum|(zwischen)?summe|(ins)?gesamt)\b.*|.*[合总總小][计計].*"
    r"|(all|overall|mean|average|avg|median|min(imum)?|max(imum)?|sd|st(d|d?\.? ?dev)|standard deviation"
    r"|variance|count|mittelwert|moyenne|somme|suma|итого|всего|平均)[.:]?|(mean|average|median) .*",
    re.IGNORECASE,
)
_CALENDAR = {
    name[:length].casefold()
    for name in (*calendar.day_name, *calendar.month_name[1:])
    for length in (2, 3, 4, 9)
}
_STATISTICS: dict[str, Callable[[np.ndarray], float]] = {
    "sum": np.sum,
    "mean": np.mean,
    "median": np.median,
    "standard deviation": lambda terms: terms.std(ddof=len(terms) > 1),
    "standard deviation (over n)": np.std,
    "variance": lambda terms: terms.var(ddof=len(terms) > 1),
    "minimum": np.min,
    "maximum": np.max,
    "count": len,
}
# So many columns are looked at, and so many rows at either end are compared with all the others.
_MOST_COLUMNS, _MOST_AT_ENDS = 30, 12
# With so many additions that come out right, a sum is hardly chance.
_CONVINCING = 3


def without_totals(table: Table) -> Table:
    """The table without its totals, subtotals and other statistics of its rows."""
    if len(table.cells) < 2 or not table.cells.size or (table.cells.dtype != object and not table.row_names):
        return table
    cells = table.cells[:, :_MOST_COLUMNS].astype(object)
    found = spelling.kinds(cells)
    usual = spelling.usual_kinds(found)
    values = _values(table, np.flatnonzero(np.isin(usual, (NUMBER, DURATION))))
    labels = [cells[:, index] for index in np.flatnonzero(np.isin(usual, (TEXT, DATE)))]
    labels += [np.array(table.row_names, dtype=object)] if table.row_names else []
    if values.shape[1] > 1 and usual[0] == NUMBER and _counts(values[:, 0]):
        labels, values = [*labels, cells[:, 0]], values[:, 1:]
    texts = np.column_stack([np.where(found == TEXT, cells, ""), table.row_names or [""] * len(cells)])
    numbered, words = np.isfinite(values).any(1), _words(texts)
    odd, regular = (words != "") | ((found[:, 0] == TEXT) & (usual[0] != TEXT)), False
    for column in labels:
        unusual, patterned = _unusual(column, numbered & (words == ""))
        odd, regular = odd | unusual, regular or patterned

    dropped = np.zeros(len(cells), dtype=bool)
    statistics = _odd_totals(values, odd & numbered, numbered & ~odd, words, (texts != "").any(1))
    for word in dict.fromkeys(words[odd & numbered]):
        rows = np.flatnonzero(odd & numbered & (words == word))
        agreeing = [row for row in rows.tolist() if row in statistics]
        # Where most rows with this label are no totals, the others agree by chance.
        if 2 * len(agreeing) >= len(rows):
            dropped[agreeing] = True
            name, closing = statistics[agreeing[0]], not (numbered & ~odd)[rows[0] :].any()
            sure = word and len(agreeing) == len(rows) and (closing or name == "sum" or len(rows) > 1)
            _leave_out(table, agreeing, f"the {name} of other rows", bool(sure))
    if (numbered & ~odd).sum() > 1:
        _doubt_labels(table, words, np.flatnonzero((words != "") & numbered & ~dropped), numbered)
    if not dropped.any():
        dropped[_unmarked_totals(table, values, np.flatnonzero(numbered), bool(labels), regular)] = True
    if not dropped.any():
        return table
    # Empty rows next to a total only set it apart.
    blank = np.flatnonzero((cells == "").all(1) & (texts[:, -1] == ""))
    for run in np.split(blank, np.flatnonzero(np.diff(blank) > 1) + 1) if len(blank) else ():
        dropped[run] = dropped[max(run[0] - 1, 0) : run[-1] + 2].any()
    table.account.skip([table.rows[row] for row in blank[dropped[blank]]], "empty, and next to a total")
    return table.without_rows(dropped)


def is_total(name: str) -> bool:
    return _SURE.fullmatch(name) is not None


def _values(table: Table, indices: np.ndarray) -> np.ndarray:
    values = np.full((len(table.cells), len(indices)), np.nan)
    for place, index in enumerate(indices):
        # A column that cannot be read is refused later, if it is chosen.
        with contextlib.suppress(CellError):
            values[:, place] = table.column(index).values()
    return np.where(np.isfinite(values), values, np.nan)


def _counts(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) > 0 and bool((steps == 1).all())


def _words(texts: np.ndarray) -> np.ndarray:
    """For each row, its label if that is a word for a total or a statistic, and else ""."""
    counts = Counter(texts.flat)
    words = {text for text in counts if _WORDS.fullmatch(text)}
    # Unless it stands once, beside another statistic, N is north or no.
    words |= {text for text in "nN" if words and counts[text] == 1}
    found = np.full(len(texts), "", dtype=object)
    for column in texts.T if words else ():
        found[:] = [text if text in words else word for text, word in zip(column, found, strict=True)]
    return found


def _unusual(labels: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, bool]:
    """Which labels break the pattern of those in ``rows``, and whether they are days, months or a count."""

    def form(label: object) -> str:
        kind, text = spelling.kind(label), str(label).casefold().rstrip(".")
        if kind != TEXT:
            return "empty" if kind <= MISSING else "date" if kind == DATE else "number"
        return "calendar" if text in _CALENDAR else "code" if re.search(r"\d", text) else "text"

    forms = np.frompyfunc(form, 1, 1)(labels)
    usual, count = (Counter(forms[rows]).most_common(1) or [("empty", 0)])[0]
    if usual == "empty" or 2 * count <= rows.sum():
        return np.zeros(len(labels), dtype=bool), False
    return forms == "empty" if usual == "text" else forms != usual, usual not in ("text", "code")


def _odd_totals(
    values: np.ndarray, odd: np.ndarray, plain: np.ndarray, words: np.ndarray, named: np.ndarray
) -> dict[int, str]:
    """The odd rows that are a statistic of a neighbouring block of plain rows, or of all of them."""
    rows, terms, worded = np.flatnonzero(odd), np.flatnonzero(plain), words != ""
    places = np.searchsorted(terms, rows)
    edges = np.unique([0, *places, len(terms)])
    found = {}
    for count, (row, place) in enumerate(zip(rows, places, strict=True)):
        edge = np.searchsorted(edges, place)
        blocks = [terms[edges[max(edge - 1, 0)] : place], terms[place : edges[min(edge + 1, len(edges) - 1)]]]
        blocks += [terms] * (min(count, len(rows) - count) < _MOST_AT_ENDS)
        # The less a label says, the fewer statistics are tried, as each may agree by chance.
        last = place == len(terms)
        tried = list(_STATISTICS)[: None if worded[row] else 3 if last and named[row] else 2 if last else 1]
        tried = [name for name in tried if name[:3] == words[row][:3].lower()] or tried
        for block in blocks:
            # One row is its own mean, minimum and maximum.
            statistics = tried if len(block) > 1 else tried[: int(worded[row])]
            agreeing = _agreeing(values[row], values[block], statistics, rounded=worded[row])
            if agreeing and (worded[row] or 2 * len(agreeing) >= np.isfinite(values[row]).sum()):
                found[int(row)] = agreeing[0]
                break
    return found


def _agreeing(row: np.ndarray, block: np.ndarray, statistics: Iterable[str], rounded: bool) -> list[str]:
    """For each value that is a statistic of its column in ``block``, to its last digit, which one."""
    agreeing = []
    for value, column in zip(row, block.T, strict=True):
        terms = column[np.isfinite(column)]
        if np.isfinite(value) and terms.any():
            digit = _last_digit(value) if rounded else min(_last_digit(value), _last_digit(terms))
            for name in statistics:
                # The terms of a sum may each have been rounded.
                slack = digit * (len(terms) ** 0.5 if name == "sum" and digit < 1 and rounded else 0.501)
                if abs(_STATISTICS[name](terms) - value) <= slack + 1e-12 * abs(value):
                    agreeing.append(name)
                    break
    return agreeing


def _last_digit(values: np.ndarray) -> float:
    return next((10.0**-places for places in range(9) if (np.round(values, places) == values).all()), 1e-9)


def _unmarked_totals(
    table: Table, values: np.ndarray, rows: np.ndarray, labelled: bool, regular: bool
) -> list[int]:
    """Totals whose label is like any other. Unless the arithmetic is convincing, they stay with a warning."""
    values = np.nan_to_num(values[rows])
    if len(rows) < 3:
        return []
    # For each column, the additions behind an agreement, beyond the one that chance often gives.
    weights = np.where(np.ptp(values, axis=0) > 0, np.maximum((values != 0).sum(0) - 2, 0), 0)
    # Among rounded data, a value near the mean is the likeliest of all. One with more digits is not.
    digits = np.array([[_last_digit(column[-1]), _last_digit(column[:-1])] for column in values.T])
    slack = np.where(digits[:, 0] < digits[:, 1], 0.501 * digits[:, 0], 0)
    means = np.isclose(values[-1], values[:-1].mean(0), rtol=1e-9, atol=slack)
    subtotals = _subtotals(values)
    for found, statistic, agree in (
        (subtotals, "sum", np.full(len(weights), len(subtotals) > 1)),
        ([-1], "sum", np.isclose(values[-1], values[:-1].sum(0), rtol=1e-9, atol=0)),
        ([0], "sum", np.isclose(values[0], values[1:].sum(0), rtol=1e-9, atol=0) & labelled),
        ([-1], "mean", means & ((slack > 0) | (labelled and not regular)) & (means.all() or slack.all())),
    ):
        weight, places = (
            np.maximum(weights - 2 * len(found) + 2, len(found) > 1)[agree].sum(),
            rows[found].tolist(),
        )
        # A column of shares or of means does not add up, though the others do.
        if weight >= (_CONVINCING if regular or not agree.all() else 1 if labelled else 2):
            if labelled and not regular and statistic == "sum" and weight >= _CONVINCING and agree.all():
                _leave_out(table, places, "the sum of other rows", sure=False)
                return places
            remedy = "If it is a total or a summary and no observation, remove it"
            table.account.note(
                f"Kept {_rows(table, places)}: it is the {statistic} of other rows. {remedy}.", True
            )
            break
    return []


def _subtotals(values: np.ndarray) -> list[int]:
    """The rows that each sum the block above them, if such blocks make up the table but for a grand total."""
    found: list[int] = []
    start, running = 0, 0.0
    for row, value in enumerate(values[:, np.abs(values).sum(0).argmax()].tolist()):
        close = row - start > 1 and value and abs(value - running) <= 1e-9 * abs(value)
        running += value
        if close and np.allclose(values[row], values[start:row].sum(0), rtol=1e-9, atol=0):
            found, start, running = [*found, row], row + 1, 0.0
    if start == len(values) - 1 and np.allclose(values[-1], values[found].sum(0), rtol=1e-9, atol=0):
        return [*found, start] if len(found) > 1 else []
    return found if start == len(values) else []


def _doubt_labels(table: Table, words: np.ndarray, rows: np.ndarray, numbered: np.ndarray) -> None:
    """Rows that are labelled as totals, and are none by their arithmetic."""
    for row in rows[-1:]:
        if is_total(words[row]) and (words == words[row]).sum() == 1 and not numbered[row + 1 :].any():
            raise InputError(
                f"{table.source}, {table.nouns[0]} {table.rows[row]}: {words[row]!r} marks a total, but the "
                "others do not add up to it. Look for lost rows, then remove it, or rename it if it is data."
            )
    # A word in most rows is a category.
    if 0 < 2 * len(rows) <= numbered.sum():
        table.account.note(
            f"Kept {_rows(table, rows.tolist())}, which is labelled like a total or a summary but does not "
            "agree with the others. If it is no observation, remove it.",
            doubt=True,
        )


def _leave_out(table: Table, rows: list[int], reason: str, sure: bool) -> None:
    remedy = "" if sure else ". If it is an observation and no total, label it like the others"
    table.account.note(f"Left out {_rows(table, rows)}: {reason}{remedy}.", doubt=not sure)


def _rows(table: Table, rows: list[int]) -> str:
    label = [table.row_names[rows[0]]] if table.row_names else []
    return span(table.nouns[0], (table.rows[row] for row in rows)) + quoted([*label, *table.cells[rows[0]]])
