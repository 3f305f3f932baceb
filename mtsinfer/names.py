"""Matching names, however they are typed. Parameters, outputs and conditions are all matched here."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence

from mtsinfer.errors import InputError

# A message lists so many names.
_MOST_SHOWN = 30
_UNIT = (
    r"(?:[kcdmµμunp]?(?:[mgsl]|mol)|sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d|days?|weeks?|years?|°[cf]?|deg|k?hz"
    r"|k?pa|k?wh?|m?v|%|pct|percent|[$€£]|usd|eur|gbp|n|counts?|people|persons|pcs|units?)[23]?"
)
_UNITS = re.compile(rf"(?:1/|per )?{_UNIT}(?:(?:/| per ){_UNIT})*\.?")
_BRACKETED = re.compile(r" ?[(\[][^()\[\]]*[)\]]$")
_SUFFIX = re.compile(rf"(?:,| in| ?/| ) ?{_UNITS.pattern}$")


class Names:
    """The names of a header. A looser match counts only where no stricter one exists."""

    def __init__(self, names: Sequence[str]) -> None:
        self._places: dict[Callable[[str], str], dict[str, list[int]]] = {}
        self._names = names

    def find(self, name: str) -> list[int]:
        # Units are dropped on one side only, so that wait (s) is never taken for wait (min).
        for own, given in (str, str), (key, key), (_joined, _joined), (_bare, _joined), (_joined, _bare):
            if own not in self._places:
                self._places[own] = defaultdict(list)
                for place, text in enumerate(self._names):
                    self._places[own][own(text)].append(place)
            if given(name) and (found := self._places[own].get(given(name))):
                return found
        return []


def places(given: Sequence[str], wanted: Sequence[str], source: str) -> list[int | None]:
    """Where each wanted name stands among the given ones. No place serves two, so K is never taken for k."""
    header = Names(given)
    exact = set(given) & set(wanted)
    taken: dict[int, str] = {}
    for name in wanted:
        found = [place for place in header.find(name) if name in exact or given[place] not in exact]
        if len(found) > 1:
            raise InputError(f"{source} has {len(found)} columns named {name!r}. Rename all but one.")
        if found and taken.setdefault(found[0], name) != name:
            raise InputError(
                f"{source} has only {given[found[0]]!r} for both {taken[found[0]]!r} and {name!r}. "
                "Give each a column of its name."
            )
    by_name = {name: place for place, name in taken.items()}
    return [by_name.get(name) for name in wanted]


def renamed(given: Sequence[str], wanted: Sequence[str], source: str, noun: str) -> list[str]:
    """The pairs that only their position matches, as in "'n' for 'served'".

    Raises where that would put a name in the place of another.
    """
    found = places(given, wanted, source)
    for position, place in enumerate(found):
        if place not in (None, position):
            lacking = f", and no column {wanted[found.index(None)]!r}" if None in found else ""
            raise InputError(
                f"{source} has the {noun} {wanted[position]!r} in another place{lacking}. "
                f"Use the simulator's names, in its order: {shown(wanted)}."
            )
    return [
        f"{own!r} for {name!r}"
        for own, name, place in zip(given, wanted, found, strict=False)
        if place is None
    ]


def shown(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_SHOWN])


def key(name: str) -> str:
    """A name without what people vary: letter case, spacing, and spaces for underscores."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def is_unit(text: str) -> bool:
    """Whether the text is a known unit, in brackets or not."""
    return _UNITS.fullmatch(key(text.strip("()[]"))) is not None


def may_be_unit(text: str) -> bool:
    """In brackets may stand any unit, but also a remark such as (BLQ)."""
    return is_unit(text) or _BRACKETED.fullmatch(text) is not None


def differ_by_suffix(one: str, other: str) -> bool:
    """Whether one name has a last word that the other lacks. In wait_min it may be a unit, or not."""
    suffixed = any(re.search(rf"(?<![,/]) {_UNITS.pattern}$", key(name)) for name in (one, other))
    return suffixed and _joined(one) != _joined(other)


def _joined(name: str) -> str:
    return re.sub(r"(?<=[^\W\d])[ .-]|^# ?(?=.)", "", key(name))


def _bare(name: str) -> str:
    bare, found = _BRACKETED.subn("", key(name))
    return _joined(bare if found else _SUFFIX.sub("", bare))
