"""Run a long job as a subprocess, using the command that the view displays.

The displayed command therefore always matches the result, the page stays responsive, and a run can
be stopped.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import threading
import time
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hivjax.app.commands import Command
from hivjax.cli.fitting import NOT_CONVERGED
from hivjax.cli.main import BAD_INPUT

COMMAND_FILE = "command.txt"


@dataclass(frozen=True)
class Result:
    """A folder of results, with the command that wrote it, if the app ran one."""

    folder: Path
    report: str
    command: Command | None = None

    @property
    def tables(self) -> list[Path]:
        return sorted(self.folder.glob("*.csv"))

    def archive(self) -> bytes:
        """Return a zip file of the results, the command, and the inputs needed to repeat it."""
        buffer, root = io.BytesIO(), self.folder.parent
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(COMMAND_FILE, f"{self.command}\n")
            for path in sorted(filter(Path.is_file, root.rglob("*"))):
                archive.write(path, path.relative_to(root).as_posix())
        return buffer.getvalue()


class Job:
    """A command running in a subprocess.

    Once it is no longer `running`, it has a `result` or a `problem`, unless it was stopped.
    """

    def __init__(self, command: Command, folder: Path) -> None:
        self.command, self.started = command, time.monotonic()
        self.progress: dict[str, tuple[float, str]] = {}
        self.result: Result | None = None
        self.problem: str | None = None
        self._folder, self._stopped = folder / "work", False
        self._folder.mkdir()
        for name, source in command.files.items():
            target = self._folder / name
            target.parent.mkdir(exist_ok=True)
            (shutil.copytree if source.is_dir() else shutil.copyfile)(source, target)
        self._log = folder / "errors.txt"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "hivjax.app.worker", self._folder, *command.arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                env=os.environ | {"PYTHONIOENCODING": "utf-8"},
            )
        self._follower = threading.Thread(target=self._follow, daemon=True)
        self._follower.start()

    @property
    def running(self) -> bool:
        return self._follower.is_alive()

    def wait(self) -> None:
        self._follower.join()

    def stop(self) -> None:
        self._stopped = True
        self._process.kill()
        self.wait()

    def _follow(self) -> None:
        with self._process as process:
            for line in process.stdout or ():
                with suppress(ValueError, TypeError):  # a compiled library may print too
                    task, share, doing = json.loads(line)
                    self.progress = self.progress | {task: (share, doing)}
        if self._stopped:
            return
        code, errors = process.returncode, self._log.read_text("utf-8", errors="replace")
        report = self._folder / self.command.name / "report.html"
        # On Windows, a library that aborts ends the process with the code of NOT_CONVERGED.
        if code in (0, NOT_CONVERGED) and report.exists():
            self.result = Result(report.parent, report.read_bytes().decode(), self.command)
        elif code == BAD_INPUT and "Error: " in errors:
            self.problem = errors.partition("Error: ")[2].strip()
        else:
            print(errors, file=sys.stderr)
            self.problem = (
                f"The run ended unexpectedly, with code {code}. The terminal in which the app was "
                "started has the details."
            )
