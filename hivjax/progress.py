"""The callback by which long work reports its progress."""

from collections.abc import Callable
from typing import TypeAlias

# It is called with the name of a task, the share of it that is done, and what is being done now.
Progress: TypeAlias = Callable[[str, float, str], None]


def quiet(task: str, share: float, doing: str) -> None:
    """A `Progress` that reports nothing."""
