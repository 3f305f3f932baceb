"""From a file's bytes to its text."""

import codecs
import re
from collections.abc import Sequence

from mtsinfer.errors import InputError
from mtsinfer.names import key
from mtsinfer.readers.account import Account
from mtsinfer.readers.options import Reading

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# The code pages in which spreadsheets save text. A few names are too little to choose among more.
_LATIN = ("cp1252", "cp1250", "cp1254", "cp1257", "cp850", "mac_roman")
_OTHER_SCRIPTS = ("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "big5")
# These stand beside numbers, and tell nothing of a language.
_WESTERN_SIGNS = "€£¥–—’°µ²³±\xa0".encode("cp1252")
# UTF-16 shows in so many bytes, and a code page is judged by so many words.
_FIRST_BYTES = 2000
_MOST_WORDS = 2000
_CONTROLS = [chr(code) for code in (*range(9), 0x1F)]


def decode(content: bytes, source: str, wanted: Sequence[str], reading: Reading, account: Account) -> str:
    """The text, with plain line ends. The ``wanted`` names help to tell its code page."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    stated = reading.stated("encoding")
    text = _decoded(content, marked or stated or _unicode_form(content))
    if text is None and not marked and (stated := stated or reading.lent("encoding")):
        text = _decoded(content, stated)
        if text is None:
            raise InputError(f"{source} is not written in {stated}. Give another encoding=, or leave it out.")
    if text is None and b"\0" not in content:
        named = _named_page(content, wanted)
        page = named or _likely_page(content)
        account.guessed_encoding = None if named else page
        account.note(f"The text is not valid Unicode, and is read in the encoding {page}.")
        text = content.decode(page, errors="replace")
    if text is not None:
        text = text.replace("\ufeff", "").rstrip("\x1a")
    if text is None or any(control in text for control in _CONTROLS):
        raise InputError(f"{source} is damaged or is no text. Save it as CSV, xlsx, npy, JSON or Parquet.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(str(encoding))
    except UnicodeError:
        return None


def _unicode_form(content: bytes) -> str:
    """In UTF-16, every other byte of a digit is zero."""
    start = content[:_FIRST_BYTES]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if 4 * max(even, odd) <= len(start):
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"


def _named_page(content: bytes, wanted: Sequence[str]) -> str | None:
    """The first code page in which the file has all the wanted names that depend on one."""
    names = [key(name) for name in wanted if not name.isascii()]
    pages = (_likely_page(content), *_LATIN, *_OTHER_SCRIPTS) if names else ()
    lines = b"\n".join([line for line in content.splitlines() if not line.isascii()][:_MOST_WORDS])
    return next((page for page in pages if all(n in key(lines.decode(page, "replace")) for n in names)), None)


def _likely_page(content: bytes) -> str:
    import chardet

    # Text in a code page is seldom valid UTF-8 by chance, so this is UTF-8 with a few bytes spoilt.
    lenient = content.decode("utf-8", errors="replace")
    spoilt = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", errors="ignore")) > 4 * spoilt:
        return "utf-8"
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]+", content)))
    foreign = [word for word in words if not word.translate(None, _WESTERN_SIGNS).isascii()][:_MOST_WORDS]
    if not foreign:
        return _LATIN[0]
    sample = b" ".join(foreign)
    # Where most letters are plain ones, the others are accents and no other script.
    accented = 2 * len(re.findall(rb"[A-Za-z]", sample)) > len(sample)
    pages = _LATIN if accented else _LATIN + _OTHER_SCRIPTS
    found = chardet.detect(sample, include_encodings=pages)["encoding"]
    return codecs.lookup(found or _LATIN[0]).name
