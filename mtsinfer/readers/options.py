"""The options that say how a table is read, which every entrance takes."""

import codecs
import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from mtsinfer.errors import InputError
from mtsinfer.readers.times import SECONDS_IN

OPTIONS = ("columns", "sheet", "unit", "decimal", "encoding")
# The tables that a call may read: the data, their context, draws of a prior, runs, and their parameters.
TABLES = ("observed", "context", "prior", "table", "theta")
# The tables of one study are written alike, but each has columns and a sheet of its own.
_SHARED = ("unit", "decimal", "encoding")
_MENTION = re.compile(rf"\b({'|'.join(OPTIONS)})=")


@dataclass(frozen=True)
class Reading:
    """Each option is one value, or a dict of values by table.

    Attributes:
        main: the table that a plain value is meant for, or None where the call takes no options.
        table: the one that is being read, if that is another.
    """

    columns: Any = None
    sheet: Any = None
    unit: Any = None
    decimal: Any = None
    encoding: Any = None
    main: str | None = "observed"
    table: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.columns, Mapping | None):
            object.__setattr__(self, "columns", _as_list(self.columns))
        for option in OPTIONS:
            given = getattr(self, option)
            for table, value in (given if isinstance(given, Mapping) else {TABLES[0]: given}).items():
                if table not in TABLES:
                    raise InputError(f"{option} names the table {table!r}. Choose from {', '.join(TABLES)}.")
                if value is not None:
                    _check(option, value)

    def of(self, table: str) -> Self:
        return dataclasses.replace(self, table=None if table == self.main else table)

    def stated(self, option: str) -> Any:
        """The value that was given for this very table."""
        given = getattr(self, option)
        if isinstance(given, Mapping):
            return given.get(self.table or self.main)
        return None if self.table else given

    def lent(self, option: str) -> Any:
        """The value that was given for the main table. It settles only what this one leaves open."""
        given = getattr(self, option)
        return given if self.table and option in _SHARED and not isinstance(given, Mapping) else None

    @property
    def picked(self) -> list[str | int]:
        return _as_list(self.stated("columns"))

    def advised(self, message: str) -> str:
        """The message, and how to give this table the option that it names."""
        mention = None if message.endswith(("...}.", "the result.")) else _MENTION.search(message)
        by_table = any(isinstance(getattr(self, option), Mapping) for option in OPTIONS)
        if mention is None or not (self.table or self.main is None or by_table):
            return message
        if self.main is None:
            return (
                f"{message} This call has no such option: give it to read_observations, and pass the result."
            )
        return f'{message} For this table, write {mention[1]}={{"{self.table or self.main}": ...}}.'

    @contextmanager
    def advising(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(self.advised(str(error))) from error.__cause__


def _as_list(columns: Any) -> list[str | int]:
    if columns is None:
        return []
    return list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]


def _check(option: str, value: Any) -> None:
    if option == "columns" and isinstance(value, list | tuple) and not value:
        raise InputError("columns is empty. Name at least one, or leave it out to keep all.")
    if option == "unit" and not (isinstance(value, str) and value in SECONDS_IN):
        raise InputError(f'unit must be "ms", "s", "min", "h" or "d", not {value!r}.')
    if option == "decimal" and value not in (".", ","):
        raise InputError(f'decimal must be "." or ",", not {value!r}.')
    if option == "encoding":
        try:
            "".encode(codecs.lookup(str(value)).name)
        except LookupError:
            raise InputError(f'encoding must be one such as "utf-8" or "cp1251", not {value!r}.') from None
