"""Run one command for the app: `python -m hivjax.app.worker FOLDER ARGUMENT...`.

This is the ordinary program, except that it writes progress to standard output as JSON lines.
"""

import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

from hivjax.cli import terminal
from hivjax.cli.main import main
from hivjax.progress import Progress

_SENDING = threading.Lock()  # regions report from their own threads


def run(folder: str, arguments: list[str]) -> None:
    def report(task: str, share: float, doing: str = "") -> None:
        _send(json.dumps([task, float(share), doing]))

    @contextmanager
    def progress_bars() -> Iterator[Progress]:
        yield report

    terminal.progress_bars = progress_bars
    os.chdir(folder)
    with Path(os.devnull).open("w", encoding="utf-8") as nowhere, redirect_stdout(nowhere):
        main(arguments)


def _send(line: str) -> None:
    try:
        with _SENDING:
            os.write(1, f"{line}\n".encode())
    except OSError:  # the app has gone
        os._exit(1)


def _end_with_the_app() -> None:
    """Write a heartbeat every second, so that the worker exits when the app has gone.

    Writing to a pipe without a reader fails on every system, whereas signals and process groups are
    not portable.
    """
    while True:
        _send("")
        time.sleep(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_the_app, daemon=True).start()
    run(sys.argv[1], sys.argv[2:])
