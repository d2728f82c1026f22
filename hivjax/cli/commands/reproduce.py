"""`hivjax reproduce`."""

import os
import signal
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from hivjax.cli import options, terminal
from hivjax.papers import PAPERS, checked_name

if TYPE_CHECKING:
    from hivjax.report.papers import Chapter


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Models")(reproduce)


def reproduce(
    out: options.Out,
    paper: Annotated[
        str | None,
        typer.Argument(metavar="[PAPER]", help=f"One of {', '.join(PAPERS)}. By default, all."),
    ] = None,
) -> None:
    """Redraw the papers' figures, and check each published claim against a fresh computation."""
    names = PAPERS if paper is None else (checked_name(paper),)
    from hivjax.report.folder import result_folder
    from hivjax.report.papers import FILES, verdict_counts, write_papers

    options.claim_output(out, "reproduce", FILES)
    done = {}
    with terminal.progress_bars() as report:
        for name in names:
            report(name, 0.0, "")
        for chapter in _compute_chapters(names):
            done[chapter.name] = chapter
            report(chapter.name, 1.0, f"{len(chapter.claims)} claims")
    papers = [done[name] for name in names]
    with result_folder(out, "reproduce", {"papers": names}, seed=0) as folder:
        write_papers(folder, papers)

    if len(papers) == 1:
        terminal.show_table(papers[0].claims.iloc[:, :4])
    terminal.show_table(verdict_counts(papers), "Claims by verdict")
    terminal.show_report(out)


def _compute_chapters(names: Sequence[str]) -> Iterator["Chapter"]:
    """Yield each paper's chapter as it finishes.

    Tracing and drawing hold the GIL, so this uses processes and not threads.
    """
    from concurrent.futures import ProcessPoolExecutor, as_completed
    from multiprocessing import get_context

    from hivjax.report.papers import chapter
    from hivjax.runtime import cores

    workers = min(cores(), len(names))
    if workers == 1:
        yield from map(chapter, names)
        return
    pool = ProcessPoolExecutor(workers, get_context("spawn"), _start_worker)
    try:
        # The later papers take longest, so they start first.
        started = [pool.submit(chapter, name) for name in reversed(names)]
        yield from (future.result() for future in as_completed(started))
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it at once, without a traceback
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers may share a GPU
