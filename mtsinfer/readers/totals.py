"""Rows that sum up others. One is left out only where its label, its place and its arithmetic all say so."""

import contextlib
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from mtsinfer.readers.account import quoted, span
from mtsinfer.readers.columns import CALENDAR, CellError
from mtsinfer.readers.spelling import DATE, DURATION, EMPTY, NUMBER, TEXT
from mtsinfer.readers.table import Table

_TOTAL = re.compile(
    r"\b((sub-?)?tota(l[es]?|al)|sum|(zwischen)?summe|(ins)?gesamt)\b|[合总總小][计計]"
    r"|^(all|overall|avg|mittelwert|moyenne|somme|suma|итого|всего|平均)[.:]?$|^(mean|average|median)\b|^$"
)
# These are names too, such as Max, and go only beside a total.
_STATISTIC = re.compile(r"(min(imum)?|max(imum)?|sd|st(d|d?\.? ?dev)|standard deviation|variance|count|n)\W?")
# So many rows at either end are searched for such labels.
_NEAR_END = 200


def without_totals(table: Table, named: Sequence[str], by: str | None = None) -> Table:
    """Without the totals that close or open the table. Those, and any doubts, are warnings.

    Args:
        named: the columns that the user named, whose labels are data, as are all of those in ``by``.
    """
    if len(table.cells) < 3 or not table.cells.size or (table.cells.dtype != object and not table.row_names):
        return table
    asked = {place for name in named for place in table.find_all(name)}
    protected = {place for place in asked if table.column(place).holds == TEXT}
    words = _words(table, protected=())
    free = _words(table, protected | set(table.find_all(by) if by else ())) if words else {}
    values = _values(table, range(table.cells.shape[1]) if words or not asked else sorted(asked))
    filled = np.flatnonzero(np.isfinite(values).any(1)).tolist()
    totals = _closing_totals(values, free, filled) or _closing_totals(values, free, filled[::-1])
    rest = [row for row in filled if row not in totals]
    if suspects := _labelled_as_totals(words, rest) or _unlabelled_sums(table, values, rest):
        advice = "If it is a total and no observation, remove it"
        table.account.note(f"Kept {_rows(table, suspects)}, which may sum up other rows. {advice}.", True)
    if not totals:
        return table
    advice = "If it is an observation, give it another label"
    table.account.note(
        f"Left out {_rows(table, totals)}: a total or a summary of other rows. {advice}.", True
    )
    # The empty rows between the totals and the others only set them apart.
    first, last = (rest[-1] + 1, max(totals)) if totals[0] > rest[-1] else (min(totals), rest[0] - 1)
    dropped = (table.kinds == EMPTY).all(1) & np.isin(np.arange(len(table.cells)), range(first, last + 1))
    table.account.skip(np.asarray(table.rows)[dropped], "empty, and next to a total")
    dropped[totals] = True
    return table.without_rows(dropped).settled()


def _words(table: Table, protected: Collection[int]) -> dict[int, str]:
    """The rows whose label stands once in its column, and is a word for a total or a statistic."""
    columns = [dict(enumerate(table.row_names))] if table.row_names else []
    for place in set(np.flatnonzero((table.kinds == TEXT).any(0))).difference(protected):
        rows = np.flatnonzero(table.kinds[:, place] == TEXT)
        ends = {*table.cells[rows[:_NEAR_END], place], *table.cells[rows[-_NEAR_END:], place]}
        if any(map(_is_word, ends)):
            columns.append(dict(zip(rows.tolist(), table.cells[rows, place], strict=True)))
    found: dict[int, str] = {}
    for labels in columns:
        counts = Counter(labels.values())
        found |= {
            row: text.casefold() for row, text in labels.items() if counts[text] == 1 and _is_word(text)
        }
    # So is the lack of a label in the last row, where all others have one.
    if 0 not in protected and table.kinds[-1, 0] == EMPTY and len(table.cells) > 3:
        labelled = np.isin(table.kinds[:-1, 0], (TEXT, DATE)).all() or table.column(0).counts(slice(-1))
        found |= {len(table.cells) - 1: ""} if labelled else {}
    return found


def _is_word(label: str) -> bool:
    return bool(label and (_TOTAL.search(label.casefold()) or _STATISTIC.fullmatch(label.casefold())))


def _values(table: Table, places: Iterable[int]) -> np.ndarray:
    columns = [np.full(len(table.cells), np.nan)]
    for column in map(table.column, places):
        # A column that cannot be read is refused later, if it is chosen.
        with contextlib.suppress(CellError):
            columns += [column.values] if column.usual in (NUMBER, DURATION) else []
    values = np.column_stack(columns)
    return np.where(np.isfinite(values), values, np.nan)


def _closing_totals(values: np.ndarray, words: dict[int, str], rows: list[int]) -> list[int]:
    """The last of ``rows``, as far as all are labelled as statistics of the others and agree with them."""
    end = len(rows)
    while end and rows[end - 1] in words:
        end -= 1
    # The first of them may be an observation, as a subject called Max is.
    for start in range(max(end, 2), len(rows)) if end else ():
        terms = values[rows[:start]]
        agreeing = {row: _agreeing(values[row], terms, words[row]) for row in rows[start:]}
        # A column of shares may not add up, though the others do.
        if all(2 * agrees.sum() >= np.isfinite(values[row]).sum() for row, agrees in agreeing.items()):
            for row, agrees in agreeing.items():
                # Small counts agree by chance, so a whole number that another row has too proves nothing.
                telling = (values[row] % 1 > 0) | (values[row] != terms).all(0)
                if _TOTAL.search(words[row]) and (agrees & telling).any():
                    return rows[start:]
    return []


def _agreeing(row: np.ndarray, terms: np.ndarray, word: str) -> np.ndarray:
    """For each value, whether it is a statistic of its column that suits the word, to its last digit."""
    agrees = np.zeros(len(row), dtype=bool)
    for place in np.flatnonzero(np.isfinite(row) & (np.isfinite(terms).sum(0) > 1)):
        value, own = row[place], terms[np.isfinite(terms[:, place]), place]
        digit = _last_digit(value)
        central = [own.sum(), own.mean(), np.median(own)] if word else [own.sum()]
        others = [own.min(), own.max(), len(own), own.std(), own.std(ddof=1), own.var(ddof=1)]
        errors = np.abs(np.array(central if _TOTAL.search(word) else others) - value)
        # The terms of a sum may each have been rounded.
        errors[0] /= 2 * len(own) ** 0.5 if digit < 1 else 1
        agrees[place] = errors.min() <= 0.501 * digit + 1e-12 * abs(value)
    return agrees


def _last_digit(values: np.ndarray) -> float:
    return next((10.0**-places for places in range(9) if (values.round(places) == values).all()), 1e-9)


def _labelled_as_totals(words: dict[int, str], rows: list[int]) -> list[int]:
    """Max is a name unless it closes the table. Where all rows have such labels, they are the data."""
    last_plain = next((row for row in reversed(rows) if row not in words), None)
    if last_plain is None:
        return []
    worded = [row for row in rows if words.get(row, "") not in ("", "n")] if words else []
    return [row for row in worded if row > last_plain or _TOTAL.search(words[row])]


def _unlabelled_sums(table: Table, values: np.ndarray, rows: list[int]) -> list[int]:
    """A first or a last row that is the sum of all others, a last mean, or sums of blocks."""
    if len(rows) < 3:
        return []
    label = table.row_names[rows[-1]] if table.row_names else table.cells[rows[-1], 0]
    in_turn = table.kinds[rows[-1], 0] == DATE or str(label).casefold().rstrip(".") in CALENDAR
    in_turn = in_turn or (table.cells.shape[1] > 1 and table.column(0).counts(slice(None)))
    # Two terms agree too often by chance where no label sets the third apart.
    least = 2 if table.row_names or TEXT in table.kinds[rows[-1]] else 3
    for column in np.nan_to_num(values[rows]).T:
        ends = _block_ends(column, least)
        before_grand_total = _block_ends(column[:-1], least)
        if len(ends) > in_turn or len(ends := before_grand_total) > 1:
            return [rows[end] for end in ends]
        if not in_turn and _block_ends(column[::-1], 3) == [len(rows) - 1]:
            return rows[:1]
        # A mean gives itself away by more digits than the data have.
        finer = _last_digit(column[-1:]) < _last_digit(column[:-1])
        if finer and not in_turn and _agreeing(column[-1:], column[:-1, None], "mean")[0]:
            return rows[-1:]
    return []


def _block_ends(column: np.ndarray, least: int) -> list[int]:
    """The sums that close blocks of ``least`` terms or more, if such blocks make up the whole column."""
    ends: list[int] = []
    end = len(column) - 1
    while end > 0 and column[end]:
        above = column[end - 1 :: -1]
        sums = np.isclose(above.cumsum(), column[end], rtol=1e-9, atol=0) & ((above != 0).cumsum() >= least)
        if not sums.any():
            break
        ends.insert(0, end)
        end -= int(np.flatnonzero(sums)[-1]) + 2
    return ends if end < 0 else []


def _rows(table: Table, rows: list[int]) -> str:
    label = [table.row_names[rows[0]]] if table.row_names else []
    return span(table.nouns[0], (table.rows[row] for row in rows)) + quoted([*label, *table.cells[rows[0]]])
