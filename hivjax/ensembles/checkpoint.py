"""The running totals of a streamed ensemble, and the folder from which it can be resumed."""

import json
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from hivjax.ensembles.summaries import Summary
from hivjax.errors import InputError

STATE = "checkpoint.npz"


@dataclass
class Gathered:
    """The summaries and failures of the members before index `done`."""

    done: int = 0
    summaries: dict[str, Summary] = field(default_factory=dict)
    # For each status of failure: how many, the first such member, and its reason.
    failures: dict[str, tuple[int, int, str]] = field(default_factory=dict)

    def add(self, later: "Gathered") -> None:
        self.done = later.done
        for name, summary in later.summaries.items():
            earlier = self.summaries.get(name)
            self.summaries[name] = earlier.merged(summary) if earlier else summary
        for status, (count, member, reason) in later.failures.items():
            before, member, reason = self.failures.get(status, (0, member, reason))
            self.failures[status] = before + count, member, reason


def members_done(folder: Path) -> int:
    return _read(folder)[1].done if (folder / STATE).exists() else 0


class Checkpoint:
    """A saved state. It is replaced atomically, after the data that it refers to are on disk."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self.folder, self.fingerprint = folder, fingerprint
        self._columns: list[np.memmap] = []

    def load(self) -> Gathered:
        self.folder.mkdir(parents=True, exist_ok=True)
        if not (self.folder / STATE).exists():
            return Gathered()
        fingerprint, gathered = _read(self.folder)
        if fingerprint != self.fingerprint:
            raise InputError(
                f"{self.folder} holds a run with another model, members, options or package "
                "versions. Repeat that run exactly, or delete the folder to start afresh."
            )
        return gathered

    def column(self, shape: tuple[int, ...], dtype: np.dtype, *, fresh: bool) -> np.ndarray:
        """An array on the disk, for a value of each member. Ask in the same order on every run."""
        path = self.folder / f"checkpoint-{len(self._columns)}.npy"
        self._columns.append(np.lib.format.open_memmap(path, "w+" if fresh else "r+", dtype, shape))
        return self._columns[-1]

    def save(self, gathered: Gathered) -> None:
        for column in self._columns:
            column.flush()
        header = [self.fingerprint, gathered.done, gathered.failures, list(gathered.summaries)]
        arrays = [getattr(s, f.name) for s in gathered.summaries.values() for f in fields(s)]
        partial = self.folder / f"{STATE}.partial"
        with partial.open("wb") as file:
            np.savez(file, *arrays, header=json.dumps(header))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.folder / STATE)


def _read(folder: Path) -> tuple[str, Gathered]:
    try:
        with np.load(folder / STATE) as saved:
            fingerprint, done, failures, names = json.loads(saved["header"].item())
            arrays = iter([saved[f"arr_{n}"] for n in range(len(saved) - 1)])
        summaries = {name: Summary(*(next(arrays) for _ in fields(Summary))) for name in names}
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        raise InputError(f"The checkpoint in {folder} is damaged. Delete that folder.") from None
    return fingerprint, Gathered(done, summaries, failures)
