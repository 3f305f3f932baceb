"""Matching the names of columns, however they are typed."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence

# Text that is not Unicode is read as Windows-1252. Only names can differ in another code page.
_OTHER_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949")
_UNIT = (
    r"(?:[kcmµμn]?[mgsl]|mol|sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d|days?|weeks?|years?|°[cf]?|deg|k?hz"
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
        recoded = [
            name.encode(page).decode("cp1252", "replace")
            for page in _OTHER_CODE_PAGES
            if not name.isascii() and name.encode(page, "ignore") == name.encode(page, "replace")
        ]
        # Units are dropped on one side only, so that wait (s) is never taken for wait (min).
        for own, given in (str, str), (key, key), (_joined, _joined), (_bare, _joined), (_joined, _bare):
            if own not in self._places:
                self._places[own] = defaultdict(list)
                for place, text in enumerate(self._names):
                    self._places[own][own(text)].append(place)
            for text in (name, *recoded):
                if given(text) and (found := self._places[own].get(given(text))):
                    return found
        return []


def key(name: str) -> str:
    """A name without what people vary: letter case, spacing, and spaces for underscores."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def is_unit(text: str) -> bool:
    return bool(_UNITS.fullmatch(key(text)) or _BRACKETED.fullmatch(text))


def differ_by_suffix(one: str, other: str) -> bool:
    """Whether one name has a last word that the other lacks. In wait_min it may be a unit, or not."""
    suffixed = any(re.search(rf"(?<![,/]) {_UNITS.pattern}$", key(name)) for name in (one, other))
    return suffixed and _joined(one) != _joined(other)


def _joined(name: str) -> str:
    return re.sub(r"(?<=[^\W\d])[ .-]|^# ?(?=.)", "", key(name))


def _bare(name: str) -> str:
    bare, found = _BRACKETED.subn("", key(name))
    return _joined(bare if found else _SUFFIX.sub("", bare))
