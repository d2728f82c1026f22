"""A published claim beside the value computed now, and the verdict that follows from the two."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hivjax.core.model import Model

HOLDS, READING, FAILS, OPEN = VERDICTS = (
    "holds", "holds under a reading", "does not hold", "not checkable",
)  # fmt: skip
ROUGHLY = 0.1  # how far a round figure, or one read from a plot, may be off


@dataclass(frozen=True)
class Claim:
    """A published statement, beside the value that hivjax computes for it.

    `agrees` is the outcome of applying `rule`, or None if the paper gives too little to apply one.
    `reading` is whatever had to be assumed or changed beyond the paper's corrected equations.
    """

    statement: str
    published: str
    computed: str
    agrees: bool | None
    rule: str
    reading: str = ""

    @property
    def verdict(self) -> str:
        if self.agrees is None:
            return OPEN
        if not self.agrees:
            return FAILS
        return READING if self.reading else HOLDS


def shown(values: Any, digits: int = 3) -> str:
    """Format numbers to `digits` significant figures. Large ones are whole, with separators."""
    return ", ".join(
        f"{v:,.0f}" if 10**digits - 0.5 <= abs(v) < 1e15 else f"{v:.{digits}g}"
        for v in np.ravel(values)
    )


def spanned(values: Any, digits: int = 3) -> str:
    """Format the range of `values` as "minimum to maximum"."""
    return f"{shown(np.min(values), digits)} to {shown(np.max(values), digits)}"


def printed(statement: str, published: str, computed: float, reading: str = "") -> Claim:
    """Return a claim that holds if `computed` rounds to the published digits."""
    number = Decimal(published).as_tuple()
    agrees = abs(computed - float(published)) <= 0.5 * 10.0 ** int(number.exponent)
    text = shown(computed, len(number.digits) + 2)
    return Claim(statement, published, text, bool(agrees), "to the last printed digit", reading)


def roughly(statement: str, published: Any, computed: Any, reading: str = "") -> Claim:
    """Return a claim that holds if `computed` is within the share `ROUGHLY` of `published`."""
    agrees = np.allclose(computed, published, rtol=ROUGHLY, atol=0)
    rule = f"within {ROUGHLY:.0%}"
    return Claim(statement, shown(published), shown(computed), bool(agrees), rule, reading)


def stated(statement: str, published: str, computed: str, agrees: Any, reading: str = "") -> Claim:
    """Return a claim of an inequality, order or sign, which holds if all of `agrees` is true."""
    return Claim(statement, published, computed, bool(np.all(agrees)), "as stated", reading)


def formula(statement: str, published: Any, computed: Any, reading: str = "") -> Claim:
    """Return a claim that a closed form matches the numerical result, at one or many points."""
    gap = np.max(np.abs(np.subtract(published, computed)) / np.abs(computed))
    text = f"largest relative gap {shown(gap, 1)}"
    return Claim(statement, "a formula", text, bool(gap < 1e-9), "within 1e-9", reading)


def uncheckable(statement: str, published: str, computed: str, why: str) -> Claim:
    """Return a claim that the paper gives too little information to check. `why` says why."""
    return Claim(statement, published, computed, None, why)


@dataclass(frozen=True, eq=False)
class Panel:
    """One plot: a line for each column of `data`, or with `bars` a group of bars for each row."""

    title: str
    data: pd.DataFrame
    _: KW_ONLY
    dotted: tuple[str, ...] = ()  # columns that are observations, not curves
    bars: bool = False
    level: float | None = None  # a value to mark


@dataclass(frozen=True, eq=False)
class Chart:
    name: str
    caption: str
    panels: Sequence[Panel]
    columns: int = 2


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    caption: str
    data: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """The recomputed claims, charts and tables of one paper. `notes` are caveats to read first."""

    name: str
    authors: str
    title: str
    model: Model
    notes: Sequence[str]
    checks: Sequence[Claim]
    charts: Sequence[Chart]
    tables: Sequence[Table] = ()

    @property
    def claims(self) -> pd.DataFrame:
        """A table with the columns `claim, published, computed, verdict, rule, reading`."""
        rows = [
            (c.statement, c.published, c.computed, c.verdict, c.rule, c.reading)
            for c in self.checks
        ]
        columns = ["claim", "published", "computed", "verdict", "rule", "reading"]
        return pd.DataFrame(rows, columns=columns)

    def __repr__(self) -> str:
        return f"{self.authors}\n{self.claims.iloc[:, :4].to_string(index=False)}"


def over_time(times: Iterable[float], lines: Mapping[str, Any]) -> pd.DataFrame:
    """Return a table indexed by year, with a column for each of `lines`."""
    return pd.DataFrame({k: np.asarray(v) for k, v in lines.items()}, pd.Index(times, name="year"))
