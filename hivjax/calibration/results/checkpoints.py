"""Finished regions, kept on disk so that an interrupted fit need not do them again."""

import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hivjax.calibration.results import store
from hivjax.calibration.results.fit import Fit, only
from hivjax.errors import InputError
from hivjax.lazy import cached_property


@dataclass(frozen=True)
class Checkpoints:
    """A region is found again by its fingerprint: a hash of its data, equations and settings."""

    folder: Path
    reuse: bool = True
    finished: Path | None = None  # an earlier whole fit, whose regions also count

    def find(self, fingerprint: str) -> Fit | None:
        if not self.reuse:
            return None
        for fit in (self._earlier, _opened(self.folder / fingerprint)):
            for name, notes in fit._notes.items() if fit else ():
                if fit and notes.fingerprint == fingerprint:
                    return only(fit, name)
        return None

    def keep(self, fit: Fit, fingerprint: str) -> None:
        """Save the fit atomically. A failure to write is ignored, since it only costs a refit."""
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            scratch = Path(tempfile.mkdtemp(dir=self.folder))
            store.save(fit, scratch, quickly=True)
            shutil.rmtree(self.folder / fingerprint, ignore_errors=True)
            scratch.rename(self.folder / fingerprint)

    @cached_property
    def _earlier(self) -> Fit | None:
        return _opened(self.finished) if self.finished else None


def _opened(folder: Path) -> Fit | None:
    with suppress(InputError):  # absent or damaged
        return store.load(folder)
    return None
