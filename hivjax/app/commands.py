"""The `hivjax` command line that a view of the app displays and runs."""

import os
import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

Options = dict[str, object]
WINDOWS = os.name == "nt"


@dataclass(frozen=True)
class Command:
    """The arguments of one `hivjax` command, and its input files.

    `files` maps each name that the arguments mention to the location of that file or folder.
    """

    arguments: tuple[str, ...]
    files: Mapping[str, Path] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        name: str,
        positional: Iterable[str],
        options: Mapping[str, object],
        files: Mapping[str, Path] | None = None,
    ) -> "Command":
        """Build a command. The keys of `options` are flags without their dashes.

        A list repeats its flag, and a dict repeats it with NAME=VALUE.
        """
        flags = [
            word for flag, value in options.items() for word in _flag_arguments(f"--{flag}", value)
        ]
        flags += ["--out", name]
        names = list(positional)
        dashed = any(text.startswith("-") for text in names)
        return cls((name, *([*flags, "--", *names] if dashed else [*names, *flags])), files or {})

    @property
    def name(self) -> str:
        """The name of the subcommand, which is also the name of its output folder."""
        return self.arguments[0]

    def __str__(self) -> str:
        quoted = _for_command_prompt if WINDOWS else shlex.quote
        return " ".join(["hivjax", *map(quoted, self.arguments)])


def _for_command_prompt(word: str) -> str:
    """Quote an argument for the Windows command prompt.

    `subprocess.list2cmdline` is not enough: it leaves &, <, > and pipes for the shell to interpret.
    """
    if re.fullmatch(r"[\w.:/\\+=-]+", word):
        return word
    # Backslashes are doubled before a quote. Between two %, a name would be read as a variable.
    inside = re.sub(r'(\\+)(?=["%]|$)', r"\1\1", word).replace('"', '""')
    return '"{}"'.format(inside.replace("%", '"^%"')).removesuffix('""' * word.endswith("%"))


def _flag_arguments(flag: str, value: object) -> list[str]:
    """Return the command-line arguments for one option, or none if it is unset."""
    if value is None or value is False or value == "":
        return []
    if value is True:
        return [flag]
    if isinstance(value, Mapping):
        value = [f"{name}={as_word(item)}" for name, item in value.items()]
    values = value if isinstance(value, list) else [value]
    return [word for item in values for word in (flag, as_word(item))]


def as_word(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)
