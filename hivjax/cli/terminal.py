"""What commands show in the terminal. Text is never read as markup."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as ProgressDisplay
from rich.table import Table

from hivjax.progress import Progress

if TYPE_CHECKING:
    import pandas as pd


def console(*, stderr: bool = False) -> Console:
    plain = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not plain.is_terminal:
        plain.width = 160  # a log file should not have its tables folded
    return plain


def say(text: str) -> None:
    console().print(text, soft_wrap=True)


def warn(text: str) -> None:
    console().print(text, style="bold yellow", soft_wrap=True)


def show_table(frame: "pd.DataFrame", title: str | None = None) -> None:
    from hivjax.report.cells import cell_text

    table = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)
    for name, kind in frame.dtypes.items():
        table.add_column(
            str(name), justify="right" if kind.kind in "if" else "left", overflow="fold"
        )
    for row in frame.to_numpy(object):
        table.add_row(*map(cell_text, row))
    console().print(table)


def show_report(folder: Path) -> None:
    say(f"Report: {folder / 'report.html'}")


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Yield a function `report(task, share, doing)` that updates one progress bar per task."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[doing]}", markup=False),
    )
    errors = console(stderr=True)
    with ProgressDisplay(*columns, console=errors, disable=not errors.is_terminal) as bars:
        tasks = {}

        def report(task: str, share: float, doing: str = "") -> None:
            if task not in tasks:
                tasks[task] = bars.add_task(task, total=1.0, doing=doing)
            bars.update(tasks[task], completed=share, doing=doing)
            if share >= 1 and not errors.is_terminal:
                errors.print(f"{task}: {doing or 'done'}", soft_wrap=True)

        yield report
