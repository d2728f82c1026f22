"""One user's uploads, running jobs and results. They last until the app stops."""

import atexit
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hivjax.app.commands import Command
from hivjax.app.jobs import Job, Result
from hivjax.errors import InputError


class Workspace:
    """Jobs, results and problems are kept by the name of their command."""

    def __init__(self) -> None:
        self.jobs: dict[str, Job] = {}
        self.results: dict[str, Result] = {}
        self.problems: dict[str, str] = {}
        self._root: Path | None = None
        self._uploads: dict[tuple[str, ...], dict[str, Path]] = {}

    def start(self, command: Command) -> None:
        if command.name in self.jobs:  # a double click
            return
        self.problems.pop(command.name, None)
        try:
            self.jobs[command.name] = Job(command, self._new_folder())
        except (OSError, ValueError) as error:
            self.problems[command.name] = f"The run could not start: {error}"

    def collect(self) -> None:
        """Takes in the jobs that have ended. One that failed leaves the earlier result in place."""
        for name, job in list(self.jobs.items()):
            if not job.running:
                self.jobs.pop(name, None)
                if job.result:
                    self.results[name] = job.result
                elif job.problem:
                    self.problems[name] = job.problem

    def keep(self, uploads: Sequence[Any]) -> dict[str, Path]:
        """Uploads as files. They keep their names, which may say what they hold."""
        key = tuple(upload.file_id for upload in uploads)
        if key and key not in self._uploads:
            folder, files = self._new_folder() / "work", dict[str, Path]()
            for n, upload in enumerate(uploads, 1):
                name = _file_name(upload.name)
                if name.casefold() in map(str.casefold, files):
                    name = f"{n}/{name}"
                files[name] = folder / name
                try:
                    files[name].parent.mkdir(parents=True, exist_ok=True)
                    files[name].write_bytes(upload.getvalue())
                except OSError as error:
                    raise InputError(f"Cannot keep {name}: {error.strerror}.") from None
            self._uploads[key] = files
        return self._uploads.get(key, {})

    def close(self) -> None:
        for job in self.jobs.values():
            job.stop()
        if self._root:
            shutil.rmtree(self._root, ignore_errors=True)

    def _new_folder(self) -> Path:
        if self._root is None:
            self._root = Path(tempfile.mkdtemp(prefix="hivjax-app-"))
            atexit.register(self.close)
        return Path(tempfile.mkdtemp(dir=self._root))


def _file_name(given: str) -> str:
    """Never a path, nor a home folder."""
    name = re.sub(r"[/\\:\x00-\x1f]|^~", "_", given)
    return name if name.strip(". ") else "upload"
