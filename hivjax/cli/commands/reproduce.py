"""`hivjax reproduce`."""

from typing import TYPE_CHECKING, Annotated

import typer

from hivjax.cli import options, terminal
from hivjax.papers import PAPERS, checked_name

if TYPE_CHECKING:
    from hivjax.papers.claims import Reproduction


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
    import hivjax
    from hivjax.report.folder import check_folder, result_folder
    from hivjax.report.papers import FILES, verdict_counts, write_papers
    from hivjax.runtime import on_all_cores

    check_folder(out, "reproduce", FILES)
    with terminal.progress_bars() as report:

        def work(name: str) -> "Reproduction":
            report(name, 0.0, "")
            found = hivjax.reproduce(name)
            report(name, 1.0, f"{len(found.checks)} claims")
            return found

        # The later papers take longest, so they start first.
        papers = on_all_cores(work, names[::-1])[::-1]
    with result_folder(out, "reproduce", {"papers": names}, seed=0) as folder:
        write_papers(folder, papers)

    if len(papers) == 1:
        terminal.show_table(papers[0].claims.iloc[:, :4], papers[0].authors)
    terminal.show_table(verdict_counts(papers), "Claims by verdict")
    terminal.show_report(out)
