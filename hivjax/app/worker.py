"""Runs one command for the app: `python -m hivjax.app.worker FOLDER ARGUMENT...`.

It is the ordinary program, but that its progress goes to standard output as lines of JSON.
"""

import json
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TextIO

from hivjax.cli import terminal
from hivjax.cli.main import main


def run(folder: str, arguments: list[str], channel: TextIO) -> None:
    lock = threading.Lock()  # regions report from their own threads

    def report(task: str, share: float, doing: str = "") -> None:
        with lock:
            print(json.dumps([task, float(share), doing]), file=channel, flush=True)

    @contextmanager
    def progress_bars() -> Iterator[Callable[[str, float, str], None]]:
        yield report

    terminal.progress_bars = progress_bars
    os.chdir(folder)
    with open(os.devnull, "w", encoding="utf-8") as nowhere, redirect_stdout(nowhere):  # noqa: PTH123
        main(arguments)


def _end_with_the_app() -> None:
    os.read(0, 1)  # returns when the app's end of the pipe closes
    os._exit(1)


if __name__ == "__main__":
    if os.name != "nt":  # there, a pending read of standard input blocks the loading of libraries
        threading.Thread(target=_end_with_the_app, daemon=True).start()
    run(sys.argv[1], sys.argv[2:], sys.stdout)
