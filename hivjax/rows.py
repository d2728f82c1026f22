"""A lightweight table of NumPy columns, for code that selects thousands of small subsets.

pandas has too much overhead per operation for that.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class Rows:
    """A table whose columns are attributes. Indexing selects rows, as it does for an array."""

    def __init__(self, columns: dict[str, np.ndarray]) -> None:
        self._columns = columns

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Rows":
        return cls({str(name): column.to_numpy() for name, column in frame.items()})

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(name)
        return self._columns[name]

    def __getitem__(self, chosen: Any) -> "Rows":
        return Rows({name: column[chosen] for name, column in self._columns.items()})

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def __iter__(self) -> Iterator[Any]:
        for cells in zip(*(column.tolist() for column in self._columns.values()), strict=True):
            yield SimpleNamespace(**dict(zip(self._columns, cells, strict=True)))

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self._columns)

    def assign(self, **columns: ArrayLike) -> "Rows":
        """Return a copy with these columns added or replaced. A scalar fills its column."""
        filled = {
            k: np.asarray(v) if np.ndim(v) else np.full(len(self), v) for k, v in columns.items()
        }
        return Rows(self._columns | filled)

    def followed_by(self, others: "Rows") -> "Rows":
        """Return these rows and then `others`, keeping only the columns that both have."""
        both = self._columns.keys() & others._columns.keys()
        return Rows({k: np.append(self._columns[k], others._columns[k]) for k in both})

    def tuples(self, *columns: str) -> list[tuple[Any, ...]]:
        return list(zip(*(self._columns[name].tolist() for name in columns), strict=True))

    def among(self, column: str, wanted: Collection[object]) -> np.ndarray:
        """Return a boolean mask of the rows whose value in `column` is one of `wanted`."""
        return np.array([cell in wanted for cell in self._columns[column].tolist()], bool)

    def where(self, **wanted: object) -> "Rows":
        """Return the rows in which every named column equals the given value."""
        return self[np.all([self._columns[k] == value for k, value in wanted.items()], axis=0)]

    def groups(self, *columns: str) -> dict[Any, "Rows"]:
        """Group the rows by `columns`, in order of first appearance.

        With several columns, each key is a tuple.
        """
        cells = [self._columns[name].tolist() for name in columns]
        indices_by_key = defaultdict(list)
        for n, key in enumerate(zip(*cells, strict=True) if len(cells) > 1 else cells[0]):
            indices_by_key[key].append(n)
        return {key: self[np.array(indices)] for key, indices in indices_by_key.items()}
