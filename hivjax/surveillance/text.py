"""Bytes as text, and text as a key that ignores case, accents and spacing."""

import codecs
import re
import unicodedata
from functools import lru_cache

from hivjax.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp874", "gb18030", "cp932")
# What Western European text holds beyond ASCII. Its accented letters do not come in long runs.
_WESTERN = re.compile(r"[^\x00-\x7fÀ-ÖØ-öø-ÿŒœ\xa0°±·ºª«»©§µ²×€–—…‰\u2018\u2019“”]|[À-ÿ]{4}")
_CAPITAL_INSIDE_WORD = re.compile(r"[a-z][À-ÖØ-Þ]|[A-Za-z][…‰“”«»©§][a-z]")
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_INVISIBLE = re.compile("[\u0300-\u036f\u200b-\u200f\u202a-\u202e\u2060\ufeff\xad]")


def decode(raw: bytes, *, encoding: str | None = None) -> str:
    """The text of a file, without its byte-order mark. Line endings are left as they are."""
    return decode_naming(raw, encoding=encoding)[0]


def decode_naming(raw: bytes, *, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and the name of the code page if one had to be inferred.

    `encoding` is used only for a file that is not Unicode, so that it can be given for many files.
    """
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None) or _wide(raw)
    inferred = None
    try:
        text = raw.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(f"It is {marked} text, but damaged at byte {error.start}.") from None
        inferred = None if encoding else _code_page(raw)
        try:
            text = raw.decode(encoding or inferred or "")
        except (LookupError, UnicodeError):
            raise InputError(f"It is not text in the encoding {encoding or inferred!r}.") from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("It is not a text file.")
    return text, inferred


def tidy(text: str) -> str:
    """Composed accents and single plain spaces, with nothing invisible."""
    if not text.isascii():
        text = re.sub(
            "[\u200b\u2060\ufeff\xad\u200e\u200f]", "", unicodedata.normalize("NFC", text)
        )
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).split())


@lru_cache(maxsize=65536)
def fold(text: str) -> str:
    """Lower case without accents, with plain dashes and single spaces."""
    if not text.isascii():
        text = _INVISIBLE.sub("", _DASHES.sub("-", unicodedata.normalize("NFKD", text)))
    return " ".join(text.casefold().split())


def _wide(raw: bytes) -> str | None:
    """UTF-16 without its mark shows as a zero in every other byte."""
    start = raw[:2000]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    if b"\x00" in raw.rstrip(b"\x00"):
        raise InputError("It is not a text file.")
    # A table is nearly all digits, so only its other words can tell.
    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]{2,}|[\x80-\xff]", raw)))
    for name in _CODE_PAGES[:3]:
        text = words.decode(name, errors="replace")
        if not _WESTERN.search(text) and not _CAPITAL_INSIDE_WORD.search(text):
            return name
    best = from_bytes(words, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else "cp1252"
