"""Decoding of bytes to text, and normalisation of text for case- and accent-blind comparison."""

import codecs
import re
import unicodedata
from functools import lru_cache

from hivjax.errors import InputError
from hivjax.lazy import IMPORT_LOCK

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN_PAGES = ("cp1252", "mac_roman", "cp850")
_MIN_COHERENCE = 0.7
# Matches characters that Western European text does not use, and long runs of accented letters.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÖØ-öø-ÿŒœ\xa0\xad°±·ºª«»©®§µ¹²³×€£–—…‰†‡•≤≥\u2018\u2019“”]|[À-ÿ]{4}|\b[À-ÿ]{3}\b"
)
_ODD_INSIDE_WORD = re.compile(r"[a-z][À-ÖØ-Þ]|œ\b|[A-Za-z][…‰“”«»©®§†‡•£¹²³±][a-z]")
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_INVISIBLE = re.compile("[\u0300-\u036f\u200b-\u200f\u202a-\u202e\u2060\ufeff\xad]")


class UnknownEncoding(InputError):
    """The file is text, but the user has to name its encoding."""


def decode(raw: bytes) -> str:
    """Return a file's text, without its byte-order mark. Line endings are left as they are."""
    return decode_naming(raw)[0]


def decode_naming(raw: bytes, *, encoding: str | None = None) -> tuple[str, str | None]:
    """Decode a file. Return its text, and the name of the code page if one was inferred.

    `encoding` applies only to a file that is not Unicode, so one value can be passed for many
    files.
    """
    marked = next(
        (name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None
    ) or _detect_utf16(raw)
    inferred = None
    try:
        text = raw.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked not in (None, "utf-8"):
            raise InputError(f"It is {marked} text, but damaged at byte {error.start}.") from None
        if b"\x00" in raw.rstrip(b"\x00"):
            raise InputError("It is not a text file.") from None
        try:
            text, inferred = (raw.decode(encoding), None) if encoding else _decode_legacy(raw)
        except (LookupError, UnicodeError):
            raise UnknownEncoding(f"It is not text in the encoding {encoding!r}.") from None
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("It is not a text file.")
    return text, inferred


def tidy(text: str) -> str:
    """Return the text with composed accents, single spaces and no invisible characters."""
    if not text.isascii():
        text = re.sub(
            "[\u200b\u2060\ufeff\xad\u200e\u200f]", "", unicodedata.normalize("NFC", text)
        )
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).split())


@lru_cache(maxsize=65536)
def fold(text: str) -> str:
    """Return a comparison key: lower case, no accents, ASCII dashes and single spaces."""
    if not text.isascii():
        text = _INVISIBLE.sub("", _DASHES.sub("-", unicodedata.normalize("NFKD", text)))
    return " ".join(text.casefold().split())


def _detect_utf16(raw: bytes) -> str | None:
    """Detect UTF-16 that lacks a byte-order mark from the zero in every other byte."""
    start = raw[:2000]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_legacy(raw: bytes) -> tuple[str, str]:
    """Decode text that is not valid UTF-8. Return it with the name of the inferred code page."""
    with IMPORT_LOCK:
        from charset_normalizer import from_bytes

    # Rows pasted from one program into another's file leave it part UTF-8 and part Windows.
    mixed = raw.decode("utf-8", errors="surrogateescape")
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    if re.search("[\x80-\udbff]", mixed) and _is_western(text := mixed.translate(strays)):
        return text, "UTF-8 with some cp1252"
    # A table is nearly all digits, so only its words help to identify the code page.
    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]{2,}|[\x80-\xff]", raw)))
    readings = {name: words.decode(name, errors="replace") for name in _WESTERN_PAGES}
    fitting = [name for name, text in readings.items() if _is_western(text)]
    if fitting and not re.search(rb"[\x80-\x9f\xa1-\xfe]{4}", words):
        name = max(fitting, key=lambda name: _count_place_names(readings[name]))
        return raw.decode(name), name
    best = from_bytes(words).best()
    if best and best.coherence >= _MIN_COHERENCE:
        return raw.decode(best.encoding, errors="replace"), best.encoding
    raise UnknownEncoding(
        "It is not Unicode, and its code page cannot be told from so little text. Save it as UTF-8."
    )


def _count_place_names(text: str) -> int:
    """Count the words that occur in country names, as "Côte" does and a misread "Cìte" does not."""
    with IMPORT_LOCK:
        import pycountry

    names = " ".join(country.name for country in pycountry.countries) + " São Tomé Príncipe"
    return len(set(text.casefold().split()) & set(re.findall(r"\w+", names.casefold())))


def _is_western(text: str) -> bool:
    return not _NOT_WESTERN.search(text.lstrip("\ufeff")) and not _ODD_INSIDE_WORD.search(text)
