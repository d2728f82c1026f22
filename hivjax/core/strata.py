"""`Strata`: one dimension, such as sex or age, by which a population is divided."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from hivjax.core.curves import as_numbers
from hivjax.core.model import Values
from hivjax.errors import InputError

Numbers: TypeAlias = ArrayLike | Sequence[float] | Sequence[Sequence[float]]
Given: TypeAlias = Numbers | Callable[[Values], Numbers]
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Strata:
    """Classes of people, such as sexes, ages, risk groups or places, for `stratify`.

    Wherever it takes numbers, it also takes a function of the parameters `p` that gives them.

    Attributes:
        labels: The name of each stratum.
        shares: Of the population at the start. By default they are equal.
        ratios: For any of the model's parameters, its factor in each stratum. A factor on
            transmission makes a stratum's own people more infectious.
        susceptibility: Each stratum's risk of infection from the same contacts.
        activity: Each stratum's number of contacts. Only the ratios matter.
        mixing: A matrix, with a row for each stratum: the shares of its contacts that it makes with
            each. Or one number: the share that it keeps to itself, while the rest are spread in
            proportion to everyone's contacts. By default all are spread.
        ageing: The years that are spent in each stratum but the last.
        movement: A matrix, with a row for each stratum: the yearly rate of moving to each other.
        entry: The shares in which newcomers join, or "own" if each stratum has its own. By default
            they follow `shares`, or join the first stratum if there is ageing.

    Example:
        >>> import hivjax
        >>> hivjax.Strata(["low", "high"], shares=[0.9, 0.1], activity=[1, 5], mixing=0.3).labels
        ('low', 'high')
    """

    labels: Sequence[str]
    _: KW_ONLY
    shares: Given | None = None
    ratios: Mapping[str, Given] = field(default_factory=dict)
    susceptibility: Given | None = None
    activity: Given | None = None
    mixing: Given | None = None
    ageing: Given | None = None
    movement: Given | None = None
    entry: Given | Literal["own"] | None = None

    def __post_init__(self) -> None:
        is_list = isinstance(self.labels, Sequence | np.ndarray) and not isinstance(
            self.labels, str
        )
        if not is_list or not len(self.labels):
            raise InputError(f"Strata need a list of labels, not {self.labels!r}.")
        object.__setattr__(self, "labels", tuple(map(str, self.labels)))
        if twice := [label for label, count in Counter(self.labels).items() if count > 1]:
            raise InputError(f"Two strata are both called {twice[0]!r}.")
        if isinstance(self.entry, str) and self.entry != "own":
            raise InputError(f'entry takes shares or "own", not {self.entry!r}.')

    def shares_at(self, p: Values) -> jax.Array | np.ndarray:
        count = len(self.labels)
        return np.full(count, 1 / count) if self.shares is None else evaluated(self.shares, p)

    def entry_at(self, p: Values) -> jax.Array | np.ndarray | None:
        """The shares in which newcomers enter the strata, or None if each has its own."""
        if isinstance(self.entry, str):
            return None
        if self.entry is not None:
            return evaluated(self.entry, p)
        return self.shares_at(p) if self.ageing is None else np.eye(len(self.labels))[0]

    def check(self, name: str, p: Values) -> None:
        """Validate the declaration. Fields that are functions are evaluated at `p`."""
        for what, declared, shapes in self._declared():
            of = f"The {what} of {name}"
            try:
                values = np.asarray(evaluated(declared, p))
            except InputError as error:
                raise InputError(f"{of}: {error}") from None
            if values.shape not in shapes:
                wanted = " or ".join(map(_in_words, shapes))
                raise InputError(
                    f"{of} must be {wanted} for {len(self.labels)} strata, "
                    f"not {_in_words(values.shape)}."
                )
            if not (np.isfinite(values) & (values >= 0)).all():
                raise InputError(f"{of} must be finite and at least 0, not {values.tolist()}.")
            _check_sizes(of, what, values, self.labels)

    def _declared(self) -> Iterator[tuple[str, Given, list[tuple[int, ...]]]]:
        count = len(self.labels)
        allowed_shapes: list[tuple[int, ...]] = [(count,)]
        square = count, count
        shapes: dict[str, list] = dict.fromkeys(
            ("shares", "susceptibility", "activity"), allowed_shapes
        )
        shapes |= {"entry": allowed_shapes, "ageing": [(count - 1,)], "movement": [square]}
        for what, allowed in (shapes | {"mixing": [square, ()]}).items():
            declared = getattr(self, what)
            if declared is not None and not (what == "entry" and isinstance(declared, str)):
                yield what, declared, allowed
        for parameter, declared in self.ratios.items():
            yield f"ratios on {parameter}", declared, allowed_shapes


def evaluated(given: Given, p: Values) -> jax.Array | np.ndarray:
    numbers = given(p) if callable(given) else given
    return numbers if isinstance(numbers, jax.Array) else as_numbers(numbers, "Each entry")


def along(values: ArrayLike, axis: int) -> jax.Array:
    """Reshape a vector to broadcast along `axis`, which is counted from the end."""
    return jnp.reshape(values, (-1, *[1] * (-1 - axis)))


def _check_sizes(of: str, what: str, values: np.ndarray, labels: Sequence[str]) -> None:
    if what in ("shares", "entry") and abs(values.sum() - 1) > _ROUNDING:
        raise InputError(f"{of} must sum to 1, not {values.sum():g}.")
    if what == "mixing" and values.ndim == 0 and values > 1:
        raise InputError(f"{of} must be a share from 0 to 1, or a matrix, not {values:g}.")
    if what == "mixing" and values.ndim:
        for label, share in zip(labels, values.sum(axis=1), strict=True):
            if abs(share - 1) > _ROUNDING:
                raise InputError(f"{of} needs rows that sum to 1, but {label!r} has {share:g}.")
    if (what == "ageing" and not values.all()) or (what == "activity" and not values.any()):
        raise InputError(f"{of} must be above 0.")


def _in_words(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return f"{shape[0]} numbers" if shape and shape[0] != 1 else "one number"
    return f"a {' by '.join(map(str, shape))} matrix"
