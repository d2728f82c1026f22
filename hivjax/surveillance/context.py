"""State shared by the readers: the user's options, the current file and its notices."""

import codecs
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from hivjax.errors import InputError, unknown
from hivjax.surveillance.indicators import INDICATORS
from hivjax.surveillance.parse.codes import known_code
from hivjax.surveillance.table import AGES, age_group
from hivjax.text import fold

if TYPE_CHECKING:
    from hivjax.surveillance.publishers.spectrum.projection import Projection

# The power of ten that converts a value in each unit to a fraction.
UNITS = {"percent": -2, "fraction": 0, "per-100": -2, "per-1000": -3, "per-100000": -5}
MARKS = {"point": ".", "comma": ","}
_OTHER_SPELLINGS = {"%": "percent", "per-cent": "percent", ".": "point", ",": "comma"}
_MAX_NAMED = 3

Cell = Any  # text, or a workbook's number or date


class NoTable(InputError):
    """The file or sheet contains no table with years."""


class NothingUsable(InputError):
    """A table was found, but it has no series that hivjax can use."""


class Unnamed(InputError):
    """A table was found, but it does not state which indicator its values are."""


@dataclass(frozen=True)
class Options:
    """The user's options, which supply what a file does not state."""

    indicator: str | None = None
    ages: str | None = None
    unit: str | None = None
    region: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    prefer: str | None = None
    # With a single file the options must be meant for it, so they override what its name implies.
    one_file: bool = True
    subgroups: bool = False

    def __post_init__(self) -> None:
        choices: dict[str, Iterable[str]] = {
            "ages": dict.fromkeys([*AGES, age_group(str(self.ages)) or "all"]),
            "unit": UNITS,
            "decimal": MARKS,
            "prefer": ("first", "last"),
        }
        if not known_code(str(self.indicator)):
            choices["indicator"] = INDICATORS
        for name, allowed in choices.items():
            if (value := getattr(self, name)) is not None:
                key = fold(str(value)).replace(" ", "-")
                key = key.replace("-", "_") if name == "indicator" else key
                key = _OTHER_SPELLINGS.get(key, key)
                if key not in allowed and name == "indicator":
                    raise unknown("indicator", value, allowed)
                if key not in allowed:
                    raise InputError(f"--{name} takes {' or '.join(allowed)}, not {value!r}.")
                object.__setattr__(self, name, key)
        if self.region is not None and not fold(self.region):
            raise InputError("--region needs a name.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"Unknown --encoding {self.encoding!r}. Try cp1252.") from None


@dataclass
class Job:
    """The options of one call, and the notices and state collected across its files."""

    options: Options
    notices: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    # For each paginated API response: (the name of one of its files, page count, pages seen).
    pages: dict[Any, tuple[str, int, set[int]]] = field(default_factory=dict)
    groups: dict[str, set[str]] = field(default_factory=dict)
    projections: "dict[str, Projection]" = field(default_factory=dict)

    def option(self, name: str) -> str | None:
        """Return an option's value and record its use, so that unused options can be reported."""
        self.used.add(name)
        return getattr(self.options, name)


@dataclass
class Source:
    """An input file, on disk or in an archive, and the notices collected while reading it.

    `beside(name)` returns the bytes of a file in the same folder, or None if there is none.
    """

    name: str
    job: Job
    folder: str = ""
    beside: Callable[[str], bytes | None] = lambda name: None
    # Whether it came with a folder or an archive, and so was not chosen by the user.
    folder_was_given: bool = False
    in_archive: bool = False
    slips: set[int] = field(default_factory=set)  # a publisher's unreadable rows, skipped
    _lists: dict[str, dict[str, None]] = field(default_factory=dict)

    @property
    def file_name(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def stem(self) -> str:
        name = self.file_name.removesuffix(".gz")
        stem, _, suffix = name.rpartition(".")
        return stem if stem and suffix.lower() not in ("zs", "in", "totl", "aids") else name

    def note(self, sentence: str, item: str | None = None) -> None:
        """Record a notice once. All items passed with one sentence are listed at its `{}`."""
        items = self._lists.setdefault(sentence, {})
        if item is not None:
            items[item] = None

    def skip(self, item: str, reason: str) -> None:
        self.note(f"skipped {{}}: {reason}.", item)

    def sentences(self) -> list[str]:
        return [
            sentence.replace("{}", some(items), 1) if items else sentence
            for sentence, items in self._lists.items()
        ]


@dataclass
class Sheet:
    name: str
    rows: list[list[Cell]]
    is_text: bool = False
    # Whether a number may be shown as a percentage without our being able to tell.
    hides_formats: bool = False


def some(items: Iterable[str]) -> str:
    """Join the items as an English list, shortening a long one to "a, b, c and 4 more"."""
    names = list(items)
    if len(names) > _MAX_NAMED + 1:
        names[_MAX_NAMED:] = [f"{len(names) - _MAX_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def quoted(cell: Cell) -> str:
    """Return a cell in quotes for a message, cut to 100 characters."""
    text = " ".join(str(cell).split())
    return repr(text if len(text) <= 100 else text[:97] + "...")
