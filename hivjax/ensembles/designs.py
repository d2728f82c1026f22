"""Sampling designs. Any range of members can be generated alone, so none need be stored."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from numbers import Integral
from types import ModuleType
from typing import Any

import numpy as np

from hivjax import runtime
from hivjax.errors import InputError, unknown
from hivjax.lazy import IMPORT_LOCK

MAX_MEMBERS = 10**9
SOBOL_BITS = 30
_ROUNDS = 4  # of the Feistel network


@dataclass(frozen=True, eq=False)
class Design(Mapping[str, np.ndarray]):
    """`size` members. As a mapping, it gives each name an array with one value a member.

    `design | {"mu": 0.01}` adds other parameters, as for a dict, but makes no members.
    """

    ranges: Mapping[str, tuple[float, float]]
    size: int
    method: str
    seed: int
    others: Mapping[str, Any] = field(default_factory=dict)

    def chunk(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """The ranges' values for members `start` to `stop - 1`, whatever the chunk's limits."""
        members = np.arange(start, min(stop, self.size), dtype=np.uint32)
        shares = METHODS[self.method](members, self.size, len(self.ranges), self.seed)
        return {
            name: np.minimum(low + (high - low) * share, high)
            for (name, (low, high)), share in zip(self.ranges.items(), shares, strict=True)
            if name not in self.others
        }

    @cached_property
    def _whole(self) -> dict[str, np.ndarray]:
        runtime.check_memory(8 * self.size * (len(self) + 4), "The members' values")
        return self.chunk(0, self.size)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.others[name] if name in self.others else self._whole[name]

    def __contains__(self, name: object) -> bool:
        return name in self.ranges or name in self.others

    def __iter__(self) -> Iterator[str]:
        return iter({**self.ranges, **self.others})

    def __len__(self) -> int:
        return len({*self.ranges, *self.others})

    def __or__(self, others: Mapping[str, Any]) -> "Design":
        return replace(self, others={**self.others, **others})

    def __ror__(self, others: Mapping[str, Any]) -> "Design":
        return self | {name: value for name, value in others.items() if name not in self}

    def __reduce__(self) -> tuple[Any, ...]:
        return Design, (self.ranges, self.size, self.method, self.seed, self.others)


def design(
    ranges: Mapping[str, tuple[float, float]], members: int, *, method: str = "lhs", seed: int = 0
) -> Design:
    """Members spread uniformly over `{name: (low, high)}`, for `ensemble` or `stream`.

    Args:
        method: `lhs` (Latin hypercube), `sobol` (scrambled; best with a power of two), `random`,
            or `grid` (ends included; `members` must be a whole power of the number of ranges).

    Example:
        >>> import hivjax
        >>> members = hivjax.design({"beta": (0, 1), "mu": (2, 3)}, 4, method="grid")
        >>> sorted(zip(members["beta"].tolist(), members["mu"].tolist()))
        [(0.0, 2.0), (0.0, 3.0), (1.0, 2.0), (1.0, 3.0)]
    """
    if str(method).lower() not in METHODS:
        raise unknown("design", method, METHODS)
    check_size(members)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed must be a whole number, at least 0, not {seed!r}.")
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("A design needs at least one range, as in {'beta': (0.1, 0.5)}.")
    if method.lower() == "grid":
        grid_levels(int(members), len(ranges))
    checked = {name: _checked_range(name, limits) for name, limits in ranges.items()}
    return Design(checked, int(members), method.lower(), int(seed))


def check_size(members: int) -> None:
    if not isinstance(members, Integral) or not 1 <= members <= MAX_MEMBERS:
        raise InputError(
            f"The number of members must be a whole number from 1 to {MAX_MEMBERS:,}, "
            f"not {members!r}."
        )


def _checked_range(name: str, limits: Any) -> tuple[float, float]:
    try:
        if isinstance(limits, str):
            raise TypeError
        low, high = map(float, limits)
    except (TypeError, ValueError):
        raise InputError(f"The range of {name} must be (low, high), not {limits!r}.") from None
    if not (math.isfinite(high - low) and low <= high):
        raise InputError(
            f"The range of {name} must be finite and run from low to high, not {low:g} to {high:g}."
        )
    return low, high


# Each method gives, for consecutive `members`, one array of shares from 0 to 1 a dimension.
Shares = Iterator[np.ndarray]


def _random(members: np.ndarray, size: int, dimensions: int, seed: int) -> Shares:
    bits = np.random.PCG64(seed).advance(int(members[0]) if len(members) else 0)
    for _ in range(dimensions):
        yield np.random.Generator(bits).random(len(members))
        bits.advance(MAX_MEMBERS - len(members))


def _latin_hypercube(members: np.ndarray, size: int, dimensions: int, seed: int) -> Shares:
    offsets = _random(members, size, dimensions, seed)
    for keys, offset in zip(shuffle_keys(size, dimensions, seed), offsets, strict=True):
        strata = shuffled(members, keys)
        while len(beyond := np.flatnonzero(strata >= size)):
            strata[beyond] = shuffled(strata[beyond], keys)
        yield (strata + offset) / size


@lru_cache(maxsize=4)
def shuffle_keys(size: int, dimensions: int, seed: int) -> np.ndarray:
    side = math.isqrt(size - 1) + 1
    shape = (dimensions, _ROUNDS, side)
    return np.random.default_rng([seed, size]).integers(side, size=shape, dtype=np.uint32)


def shuffled(numbers: Any, keys: Any, arrays: ModuleType = np) -> Any:
    """A pseudo-random permutation that needs no table, by a Feistel network."""
    side = np.uint32(keys.shape[1])
    left = numbers // side
    right = numbers - left * side
    for key in keys:
        mixed = left + key.take(right)
        left, right = right, arrays.minimum(mixed, mixed - side)  # modulo `side`, as it wraps
    return left * side + right


def _sobol(members: np.ndarray, size: int, dimensions: int, seed: int) -> Shares:
    half = _half_bits(size)
    gray = (members ^ (members >> 1)).astype(np.intp)
    low, high = gray & (2**half - 1), gray >> half
    for lows, highs in zip(*sobol_tables(size, dimensions, seed), strict=True):
        yield (lows.take(low) ^ highs.take(high)) / 2**SOBOL_BITS


@lru_cache(maxsize=4)
def sobol_tables(size: int, dimensions: int, seed: int) -> list[np.ndarray]:
    """Tables for random access to SciPy's Sobol sequence.

    A point is the XOR of one direction number for each set bit of its index's Gray code.
    """
    with IMPORT_LOCK:
        from scipy.stats import qmc

    sequence, half = qmc.Sobol(dimensions, bits=SOBOL_BITS, rng=seed), _half_bits(size)

    def next_point() -> np.ndarray:
        return (sequence.random(1).T * 2**SOBOL_BITS).astype(np.uint32)

    origin = next_point()
    tables = [origin, np.zeros_like(origin)]
    for bit in range((size - 1).bit_length()):
        sequence.fast_forward(2 ** (bit + 1) - 1 - sequence.num_generated)
        table = tables[bit >= half]
        tables[bit >= half] = np.hstack([table, table ^ next_point() ^ origin])
    return tables


def _half_bits(size: int) -> int:
    return (size.bit_length() + 1) // 2


def _grid(members: np.ndarray, size: int, dimensions: int, seed: int) -> Shares:
    levels = grid_levels(size, dimensions)
    for index in np.unravel_index(members, (levels,) * dimensions):
        yield index / (levels - 1)


def grid_levels(size: int, dimensions: int) -> int:
    levels = max(2, round(size ** (1 / dimensions)))
    if 2**dimensions > MAX_MEMBERS:
        raise InputError(f"A grid over {dimensions} ranges is too large. Use lhs or sobol.")
    if levels**dimensions != size:
        raise InputError(
            f"A grid has the same number of levels for each range, so it cannot have {size:,} "
            f"members here. The nearest is {levels**dimensions:,} ({levels} levels)."
        )
    return levels


METHODS: dict[str, Callable[[np.ndarray, int, int, int], Shares]] = {
    "lhs": _latin_hypercube,
    "sobol": _sobol,
    "random": _random,
    "grid": _grid,
}
