"""Rows that sum up others. One is left out only where its label, its place and its arithmetic all say so."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence

import numpy as np

from mtsinfer.readers.account import quoted, span
from mtsinfer.readers.columns import CALENDAR, CellError
from mtsinfer.readers.spelling import DATE, DURATION, EMPTY, NUMBER, TEXT, kind
from mtsinfer.readers.table import Table

# A row with such a label may be a total by itself.
_TOTAL = re.compile(
    r"\b((sub-?)?tota(l[es]?|al)|sum|(zwischen)?summe|(ins)?gesamt)\b|[合总總小][计計]"
    r"|^(all|overall|avg|mittelwert|moyenne|somme|suma|итого|всего|平均)[.:]?$|^(mean|average|median)\b"
)
# These are names too, such as Max, and go only together with a total.
_STATISTIC = re.compile(
    r"(min(imum)?|max(imum)?|sd|st(d|d?\.? ?dev)|standard deviation|variance|count|n)[.:]?"
)
# Every such label has one of these in it, which are quicker to look for among many labels.
_STEMS = [
    "tota",
    "sum",
    "som",
    "gesamt",
    "计",
    "計",
    "all",
    "av",
    "mittel",
    "moy",
    "ито",
    "всего",
    "平均",
    "mean",
    "median",
    "min",
    "max",
    "sd",
    "st",
    "var",
    "count",
]
_CENTRAL: tuple[Callable[..., float], ...] = (np.sum, np.mean, np.median)
_OTHER: tuple[Callable[..., float], ...] = (
    np.min,
    np.max,
    len,
    np.std,
    lambda terms: terms.std(ddof=len(terms) > 1),
    lambda terms: terms.var(ddof=len(terms) > 1),
)
# Without a label that says so, a sum is suspect only if it has this many terms other than zero.
_LEAST_TERMS = 3
_REMOVE = "If it is a total and no observation, remove it"


def without_totals(table: Table, named: Sequence[str], by: str | None = None) -> Table:
    """The table without the rows that are all but certainly totals. Those and any doubts are warnings.

    Args:
        named: the columns that the user named, whose labels are data, as are all of those in ``by``.
    """
    if len(table.cells) < 3 or not table.cells.size or (table.cells.dtype != object and not table.row_names):
        return table
    width = table.cells.shape[1]
    asked = {place for name in named for place in table.find_all(name)}
    protected = {place for place in asked if table.column(place).holds == TEXT}
    protected |= set(table.find_all(by) if by else ())
    words = _words(table, protected=())
    free = _words(table, protected) if words and protected else words
    if blank := _ends_unlabelled(table, protected):
        free = free | {len(table.cells) - 1: ""}
    values = _values(table, range(width) if words or blank or not asked else sorted(asked))
    totals = _totals(values, free)
    _doubt(table, values, words, totals)
    if not totals:
        return table
    table.account.note(
        f"Left out {_rows(table, totals)}: a total or a summary of other rows. If it is an observation, "
        "give it another label.",
        doubt=True,
    )
    dropped = np.isin(np.arange(len(table.cells)), totals)
    return table.without_rows(dropped | _spacing(table, dropped)).settled()


def is_total(name: str) -> bool:
    return re.fullmatch(r"(grand )?totals?:?|sum:?|average:?", name, re.IGNORECASE) is not None


def _words(table: Table, protected: Collection[int]) -> dict[int, str]:
    """The rows whose label stands once in its column, and is a word for a total or a statistic."""
    columns = [(np.array(table.row_names), np.arange(len(table.cells)))] if table.row_names else []
    for place in np.flatnonzero((table.kinds == TEXT).any(0)):
        if place not in protected:
            rows = np.flatnonzero(table.kinds[:, place] == TEXT)
            columns.append((table.cells[rows, place], rows))
    found: dict[int, str] = {}
    for labels, rows in columns:
        lone = [label for label, count in Counter(labels.tolist()).items() if count == 1]
        joined = "\n".join(lone).casefold()
        if len(lone) > len(_STEMS) and not any(stem in joined for stem in _STEMS):
            lone = [label for label in lone if len(label) == 1]
        worded = {label for label in lone if _is_word(label.casefold())}
        if worded:
            found |= {
                int(row): label.casefold() for row, label in zip(rows, labels, strict=True) if label in worded
            }
    return found


def _is_word(label: str) -> bool:
    return bool(_TOTAL.search(label) or _STATISTIC.fullmatch(label))


def _ends_unlabelled(table: Table, protected: Collection[int]) -> bool:
    """Whether the last row alone lacks a label in the first column."""
    first = table.kinds[:, 0]
    if 0 in protected or first[-1] != EMPTY or table.cells.shape[1] < 2:
        return False
    return bool(np.isin(first[:-1], (TEXT, DATE)).all() or table.column(0).counts(slice(-1)))


def _values(table: Table, places: Sequence[int]) -> np.ndarray:
    values = np.full((len(table.cells), len(places)), np.nan)
    for index, place in enumerate(places):
        column = table.column(place)
        # A column that cannot be read is refused later, if it is chosen.
        with contextlib.suppress(CellError):
            if column.usual in (NUMBER, DURATION):
                values[:, index] = column.values
    return np.where(np.isfinite(values), values, np.nan)


def _totals(values: np.ndarray, words: dict[int, str]) -> list[int]:
    """The rows that close the table with its statistics, or open it with its sum, and their subtotals."""
    if not words:
        return []
    filled = np.flatnonzero(np.isfinite(values).any(1)).tolist()
    end = len(filled)
    while end and filled[end - 1] in words:
        end -= 1
    # The first of the rows at the end may be an observation, as a subject called Max is.
    readings = [(filled[start:], filled[:start]) for start in range(max(end, 2), len(filled))]
    readings += [(filled[:1], filled[1:])] if filled and filled[0] in words else []
    for outer, inner in readings:
        subtotals, terms, block = _subtotals(values, words, inner)
        certain = agreeing = 0
        for row in outer:
            groups = [terms, block] if block and subtotals else [terms]
            statistics = _statistics(words[row], first=row == filled[0])
            agreeing += any(_agrees(values[row], values[group], statistics) for group in groups)
            certain += _is_certain(values[row], values[terms], words[row], statistics)
            certain += bool(subtotals and block) and _agrees(values[row], values[block], (np.sum,))
        if certain and agreeing == len(outer):
            return sorted(subtotals + outer)
    return []


def _subtotals(values: np.ndarray, words: dict[int, str], rows: list[int]) -> tuple[list[int], ...]:
    """The ``rows`` that are labelled sums of the block above them, the others, and the last block."""
    subtotals: list[int] = []
    terms: list[int] = []
    start = 0
    for row in rows:
        block = terms[start:] if _TOTAL.search(words.get(row, "")) else []
        if block and _agrees(values[row], values[block], (np.sum,)):
            subtotals.append(row)
            start = len(terms)
        else:
            terms.append(row)
    return subtotals, terms, terms[start:]


def _statistics(word: str, first: bool) -> Sequence[Callable[..., float]]:
    if not word or first:
        return (np.sum,)
    return _CENTRAL if _TOTAL.search(word) else _OTHER


def _agrees(row: np.ndarray, terms: np.ndarray, statistics: Sequence[Callable[..., float]]) -> bool:
    """Whether half of the row's values or more are such statistics. A column of shares may not add up."""
    agreeing = sum(
        _is_statistic(value, column, statistics) for value, column in zip(row, terms.T, strict=True)
    )
    return 2 * agreeing >= np.isfinite(row).sum() > 0


def _is_certain(
    row: np.ndarray, terms: np.ndarray, word: str, statistics: Sequence[Callable[..., float]]
) -> bool:
    """Small counts agree by chance, so a whole number that another row has too proves nothing."""
    if word and not _TOTAL.search(word):
        return False
    return any(
        _is_statistic(value, column, statistics)
        and (value not in column or (value % 1 != 0 and np.nanmin(column) < np.nanmax(column)))
        and np.count_nonzero(np.nan_to_num(column)) >= (2 if word else _LEAST_TERMS)
        for value, column in zip(row, terms.T, strict=True)
    )


def _is_statistic(value: float, column: np.ndarray, statistics: Sequence[Callable[..., float]]) -> bool:
    terms = column[np.isfinite(column)]
    if not np.isfinite(value) or not len(terms):
        return False
    digit = _last_digit(value)
    # The terms of a sum may each have been rounded.
    slacks: dict[object, float] = {np.sum: digit * len(terms) ** 0.5} if digit < 1 else {}
    return any(
        abs(statistic(terms) - value) <= slacks.get(statistic, 0.501 * digit) + 1e-12 * abs(value)
        for statistic in statistics
    )


def _last_digit(values: np.ndarray | float) -> float:
    return next((10.0**-places for places in range(9) if np.all(np.round(values, places) == values)), 1e-9)


def _doubt(table: Table, values: np.ndarray, words: dict[int, str], totals: list[int]) -> None:
    """Warn of rows that stay, though their label or their arithmetic is that of a total."""
    filled = np.flatnonzero(np.isfinite(values).any(1))
    # Alone, N is north or no.
    worded = sorted({row for row, word in words.items() if word != "n"}.intersection(filled) - set(totals))
    # Where all rows are so labelled, the table is one of statistics.
    if 0 < len(worded) < len(filled):
        table.account.note(f"Kept {_rows(table, worded)}, which is labelled like a total. {_REMOVE}.", True)
    elif not totals and len(filled) > 2 and (rows := _unmarked(table, np.nan_to_num(values[filled]), filled)):
        table.account.note(
            f"Kept {_rows(table, rows)}: it is the sum or the mean of others. {_REMOVE}.", True
        )


def _unmarked(table: Table, values: np.ndarray, rows: np.ndarray) -> list[int]:
    """The rows that are sums, or a mean with more digits than the data, whatever their label."""
    labelled = bool(table.row_names) or TEXT in table.kinds[rows[-1]] or TEXT in table.kinds[rows[0]]
    least = 2 if labelled else _LEAST_TERMS
    in_turn = _goes_on_in_turn(table, rows[-1])
    for column in values.T:
        ends = _block_ends(column, least) or _block_ends(column[:-1], least, fewest=2)
        if ends and not (in_turn and len(ends) == 1):
            return rows[ends].tolist()
        if labelled and _block_ends(column[::-1], _LEAST_TERMS) == [len(column) - 1]:
            return [int(rows[0])]
        finer = abs(column[:-1].mean() - column[-1]) <= 0.501 * _last_digit(column[-1])
        if finer and not in_turn and _last_digit(column[-1]) < _last_digit(column[:-1]):
            return [int(rows[-1])]
    return []


def _block_ends(column: np.ndarray, least: int, fewest: int = 1) -> list[int]:
    """The rows that each sum the block above them, if at least ``fewest`` such blocks make up the column."""
    ends: list[int] = []
    end = len(column) - 1
    while end > 0 and column[end]:
        above = column[end - 1 :: -1]
        sums = np.isclose(above.cumsum(), column[end], rtol=1e-9, atol=0) & ((above != 0).cumsum() >= least)
        if not sums.any():
            return []
        ends.insert(0, end)
        end -= int(np.flatnonzero(sums)[-1]) + 2
    return ends if end < 0 and len(ends) >= fewest else []


def _goes_on_in_turn(table: Table, row: int) -> bool:
    """Whether the row has the next day, month or number for its label."""
    label = table.row_names[row] if table.row_names else table.cells[row, 0]
    if kind(label) == DATE or str(label).casefold().rstrip(".") in CALENDAR:
        return True
    return table.cells.shape[1] > 1 and table.column(0).counts(slice(None))


def _spacing(table: Table, dropped: np.ndarray) -> np.ndarray:
    """The empty rows next to a total, which only set it apart."""
    blank = np.flatnonzero((table.kinds == EMPTY).all(1))
    spacing = np.zeros(len(dropped), dtype=bool)
    for run in np.split(blank, np.flatnonzero(np.diff(blank) > 1) + 1) if len(blank) else ():
        spacing[run] = dropped[max(run[0] - 1, 0) : run[-1] + 2].any()
    table.account.skip(np.asarray(table.rows)[spacing], "empty, and next to a total")
    return spacing


def _rows(table: Table, rows: list[int]) -> str:
    label = [table.row_names[rows[0]]] if table.row_names else []
    return span(table.nouns[0], (table.rows[row] for row in rows)) + quoted([*label, *table.cells[rows[0]]])
