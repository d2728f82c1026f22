"""One user's settings, uploads, running jobs and results. They last until the app stops."""

import atexit
import re
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from hivjax.app.commands import Command
from hivjax.app.jobs import COMMAND_FILE, Job, Result
from hivjax.errors import InputError

LONGEST_NAME = 150  # bytes: Windows allows 260 letters for a whole path
_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f]|^~')
_DEVICES = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)", re.I)
# A run's folder uses these names itself, so an upload cannot have them.
_RESERVED_NAMES = (COMMAND_FILE, "fit", "scenario", "optimize")


class Workspace:
    """One user's state. Jobs, results and problems are keyed by command; the rest by control."""

    def __init__(self) -> None:
        self.settings: dict[str, object] = {}
        self.regions: list[str] = []  # the last that were chosen to fit
        self.uploads: dict[str, dict[str, Path]] = {}
        self.jobs: dict[str, Job] = {}
        self.results: dict[str, Result] = {}
        self.problems: dict[str, str] = {}
        self._root: Path | None = None
        self._written: dict[tuple[str, str], dict[str, Path]] = {}

    def start(self, command: Command) -> None:
        if command.name in self.jobs:  # a double click
            return
        self.problems.pop(command.name, None)
        try:
            self.jobs[command.name] = Job(command, self._new_folder())
        except (OSError, ValueError) as error:
            self.problems[command.name] = f"The run could not start: {error}"

    def collect(self) -> None:
        """Record the outcome of finished jobs. A failure leaves the earlier result in place."""
        for name, job in list(self.jobs.items()):
            if not job.running:
                self.jobs.pop(name, None)
                if job.result:
                    self.results[name] = job.result
                elif job.problem:
                    self.problems[name] = job.problem

    def add(self, control: str, uploads: Iterable[tuple[str, bytes]], *, alone: bool) -> None:
        """Store uploads under their own names, which may say what the files hold.

        If `alone`, they replace the control's earlier uploads.
        """
        contents = {} if alone else self._contents(control)
        for original_name, content in uploads:
            name = plain = file_name(original_name)
            used_names, copy = {other.casefold() for other in (*contents, *_RESERVED_NAMES)}, 1
            while name.casefold() in used_names and contents.get(name) != content:
                name = f"{(copy := copy + 1)}/{plain}"
            contents[name] = content
        self._replace(control, contents)

    def remove(self, control: str, name: str) -> None:
        self._replace(control, {n: c for n, c in self._contents(control).items() if n != name})

    def written(self, name: str, text: str) -> dict[str, Path]:
        """Store text made from a form, and return `{name: path}`. Equal text reuses the file."""
        if (name, text) not in self._written:
            self._written[name, text] = self._stored({name: text.encode(errors="replace")})
        return self._written[name, text]

    def close(self) -> None:
        for job in self.jobs.values():
            job.stop()  # first, since Windows cannot delete a folder that is in use
        if self._root:
            shutil.rmtree(self._root, ignore_errors=True)

    def _contents(self, control: str) -> dict[str, bytes]:
        files = self.uploads.get(control, {})
        return {name: path.read_bytes() for name, path in files.items() if path.exists()}

    def _replace(self, control: str, contents: Mapping[str, bytes]) -> None:
        """Store a control's files in a new folder, and delete the old one.

        A path therefore always identifies the same content and the same neighbouring files.
        """
        earlier = self.uploads.get(control, {})
        self.uploads[control] = self._stored(contents)
        for path in earlier.values():
            shutil.rmtree(path.parent, ignore_errors=True)

    def _stored(self, contents: Mapping[str, bytes]) -> dict[str, Path]:
        try:
            folder = self._new_folder() / "work"
            for name, content in contents.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(content)
        except OSError as error:
            raise InputError(f"Cannot keep {', '.join(contents)}: {error.strerror}.") from None
        return {name: folder / name for name in contents}

    def _new_folder(self) -> Path:
        if self._root is None:
            self._root = Path(tempfile.mkdtemp(prefix="hivjax-app-"))
            atexit.register(self.close)
        self._root.mkdir(mode=0o700, exist_ok=True)  # a system may clear its temporary files
        return Path(tempfile.mkdtemp(dir=self._root))


def file_name(given: str) -> str:
    """Return a file name that is valid on every system, and is never a path or a device.

    It may end up in a download, which can be unpacked anywhere.
    """
    name = _FORBIDDEN.sub("_", given.encode(errors="replace").decode()).rstrip(". ")
    if len(name.encode()) > LONGEST_NAME:  # its ending may tell its format
        name = name.encode()[: LONGEST_NAME - 40].decode(errors="ignore") + name[-10:]
    return f"_{name}" if _DEVICES.match(name) else name or "upload"
