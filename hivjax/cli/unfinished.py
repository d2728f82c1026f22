"""The folder, inside `--out`, in which `hivjax ensemble` keeps a run until it is finished."""

import shutil
from pathlib import Path

from hivjax.cli import terminal
from hivjax.ensembles.checkpoint import STATE, members_done
from hivjax.errors import InputError
from hivjax.report.ensemble import STORE

NAME = "unfinished"


def take_up(work: Path, resume: bool) -> None:
    """Prepare the folder `work`. An interrupted run in it requires `resume`, and is kept."""
    if done := members_done(work):
        if not resume:
            raise InputError(
                f"{work} holds a run that stopped after {done:,} members. Add --resume to "
                "continue it, or delete that folder to start afresh."
            )
        terminal.say(f"Resuming after {done:,} members.")
        return
    if work.exists() and not _is_ours(work):
        raise InputError(f"{work} exists, and is not hivjax's. Move it, or choose another folder.")
    shutil.rmtree(work, ignore_errors=True)
    if resume:
        terminal.say("There is nothing to resume: starting from the first member.")


def _is_ours(work: Path) -> bool:
    ours = (STATE, STORE, ".hivjax-")
    return work.is_dir() and all(path.name.startswith(ours) for path in work.iterdir())


def leave(work: Path) -> None:
    """After a failure or Ctrl-C, keep only what can be resumed."""
    if (work / STATE).exists():
        terminal.console(stderr=True).print(f"Progress is kept in {work}, for --resume.")
        return
    shutil.rmtree(work, ignore_errors=True)
