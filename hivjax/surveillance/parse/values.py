"""Conversion of one series' cells to observations, in the observation table's units."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.surveillance.context import MARKS, UNITS, Cell, Source, quoted
from hivjax.surveillance.embedded import lost_its_sign
from hivjax.surveillance.indicators import FRACTIONS, RATES
from hivjax.surveillance.layout.headings import Period
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.parse import codes
from hivjax.surveillance.parse.numbers import EitherWay, Number, Reading, marks, parse
from hivjax.surveillance.parse.periods import Numbered, yearly
from hivjax.surveillance.parse.quantities import Quantity, is_observation_table
from hivjax.surveillance.regions import display_name
from hivjax.surveillance.table import Observation, describe, fault

ROWS_A_SLIP = 100  # a publisher's table may have one bad row in this many
_COVERAGES = frozenset(FRACTIONS) - {"prevalence"}


class NoUnit(InputError):
    """The unit is unknown. This is an error in a whole series, not in one of its cells."""


class Entry(NamedTuple):
    """The unparsed cells of one observation, with its row number and keys."""

    number: int
    region: str
    year: int
    cells: dict[str, Cell]  # by part: value, lower, upper, interval, size, error, positives
    censored: bool
    source: str
    site: str
    period: Period | None

    @property
    def place(self) -> tuple[str, int, str, Period | None]:
        return self.region, self.year, self.site, self.period


class Value(NamedTuple):
    number: float
    sign: str = ""
    lower: float | None = None
    upper: float | None = None


def effective_size(prevalence: float, error: float) -> float:
    """Return the size of the simple random sample that would have this standard error."""
    if not (error > 0 and 0 < prevalence < 1):
        raise InputError(
            "A standard error must be above 0, and its prevalence between 0 and 100%. "
            "Give the sample size instead."
        )
    return float(f"{prevalence * (1 - prevalence) / error**2:.6g}")


def only_mark(cells: Iterable[Cell]) -> str | None:
    """Return the decimal mark that the cells prove, or None if they prove neither or both."""
    proved = set().union(*map(marks, set(cells)))
    return proved.pop() if len(proved) == 1 else None


def stated_mark(columns: Iterable[Iterable[Cell]], source: Source) -> str | None:
    """Return the decimal mark from --decimal or the cells, for adapters that have to add cells."""
    if source.job.options.decimal:
        return MARKS[source.job.option("decimal") or ""]
    return only_mark(cell for column in columns for cell in column)


class Series:
    """Reads the cells of one quantity, each distinct cell once."""

    def __init__(
        self,
        quantity: Quantity,
        entries: list[Entry],
        table: Table,
        source: Source,
        table_mark: Callable[[], str | None],
    ) -> None:
        self.quantity, self.entries, self.table, self.source = quantity, entries, table, source
        self.table_mark = table_mark
        self.is_rate = quantity.indicator in RATES
        self.known: dict[Cell, Value | None] = {}

    def observations(self) -> Iterable[Numbered]:
        """Each year's observation, with the number of its row."""
        if any(entry.period for entry in self.entries):
            return yearly(self._valid_rows(), self.source)
        return (numbered for numbered, _ in self._valid_rows())

    def _valid_rows(self) -> Iterator[tuple[Numbered, Period | None]]:
        """Yield the valid rows. A bad cell is an error, except for a few in a publisher's table.

        Users can correct their own tables, but not a publisher's.
        """
        allowed = max(1, len(self.entries) // ROWS_A_SLIP) if self.table.publisher else 0
        errors: list[str] = []
        for entry in self.entries:
            row = None
            try:
                if row := self._observation(entry):
                    yield (entry.number, self._validate(row)), entry.period
            except InputError as error:
                what = describe(row) if row else self.quantity.name
                errors.append(f"{entry.number}, {what}: {error}")
                is_rare = len(self.entries) >= ROWS_A_SLIP or not isinstance(error, EitherWay)
                if len(errors) > allowed or isinstance(error, NoUnit) or not is_rare:
                    raise InputError(f"Row {errors[0]}") from None
        for message in errors:
            self.source.note("skipped {}.", f"row {message.rstrip('.')}")

    def _observation(self, entry: Entry) -> Observation | None:
        cells, indicator = entry.cells, self.quantity.indicator
        size = self._count(cells["size"]) if "size" in cells else None
        value = self._value(cells["value"]) if "value" in cells else self._share(cells, size)
        if value is None:
            if not self.table.publisher and (gap := str(cells.get("value", "")).strip()):
                self.source.note("cells that say {} are gaps.", quoted(gap))
            return None
        number, sign, lower, upper = value
        if "interval" in cells and (both := self._interval(cells["interval"])):
            lower, upper = both.lower, both.upper
        if "lower" in cells and (bound := self._value(cells["lower"], cells.get("value"))):
            lower = None if bound.sign == "<" else bound.number
        if "upper" in cells and (bound := self._value(cells["upper"], cells.get("value"))):
            upper = None if bound.sign == ">" else bound.number
        if "error" in cells and (error := self._value(cells["error"], cells.get("value"))):
            if indicator == "prevalence":
                size = effective_size(number, error.number) if number or not size else size
            else:
                self.source.skip(f"the standard errors of {self.quantity.name}", "give bounds")
        if entry.site and size is None and "size" in cells:
            self.source.note("a clinic's prevalence without the number tested is a gap.")
            return None
        if sign == ">":
            if indicator not in _COVERAGES:
                self.source.skip(quoted(cells["value"]), "a floor cannot be fitted")
                return None
            self.source.note("a coverage given as a floor, such as '>95', is read as the floor.")
            lower, upper = number if lower is None else lower, upper or 1.0
        censored = entry.censored or sign == "<"
        if self.table.publisher == "World Bank" and lost_its_sign(indicator, number):
            self.source.note(
                "the World Bank prints ceilings without their '<'. A prevalence of 0.1%, an "
                "incidence of 0.01 per 1000 and counts of 100, 200, 500 or 1000 are read as "
                "'at most'."
            )
            censored = True
        return Observation(
            entry.region,
            entry.year,
            indicator,
            self.quantity.ages,
            number,
            lower,
            upper,
            censored,
            size,
            entry.source,
            entry.site,
            self.quantity.sex,
            self.quantity.group,
        )

    def _validate(self, row: Observation) -> Observation:
        """Return the row if it is valid. A publisher's inconsistent bounds are dropped."""
        problem = None if row.indicator in codes.POPULATION_PARTS else fault(row)
        is_odd = self.table.publisher and (problem or (row.upper or row.value) < row.value)
        if is_odd and not fault(unbounded := row._replace(lower=None, upper=None)):
            series = f"{display_name(row.region)} ({row.indicator})"
            self.source.note("skipped bounds that exclude their own value, in {}.", series)
            return unbounded
        if not problem:
            return row
        if "above 1:" in problem and self.quantity.power == 0:
            problem += ". If the file is in per cent, give --unit percent"
        elif "above 1:" in problem:
            problem = problem.partition(" is ")[0] + " is above 100%"
        raise InputError(f"{problem}.")

    def _value(self, cell: Cell, value_cell: Cell = None) -> Value | None:
        """Parse a cell. If the heading has no unit, a bound inherits the "%" of `value_cell`."""
        if value_cell is not None and self.quantity.power is None and "%" in str(value_cell):
            cell = cell if "%" in str(cell) or not self._reading(cell) else f"{cell}%"
        if cell not in self.known or cell in (0, 1):  # a dict would confuse True with 1
            self.known[cell] = self._converted(self._reading(cell))
        return self.known[cell]

    def _interval(self, cell: Cell) -> Value | None:
        text = str(cell).strip("[]() ")
        return self._value(f"0 [{text}]") if any(map(str.isdigit, text)) else None

    def _converted(self, reading: Reading | None) -> Value | None:
        if reading is None:
            return None
        number, lower, upper = reading
        return Value(
            self._scaled(number),
            number.sign,
            self._scaled(lower) if lower and lower.sign != "<" else None,
            self._scaled(upper) if upper and upper.sign != ">" else None,
        )

    def _scaled(self, number: Number) -> float:
        if number.power is None:
            return number.times_ten_to(self._power)
        if not self.is_rate:
            raise InputError(f"It is a percentage, but {self.quantity.indicator} counts people.")
        return number.times_ten_to(number.power)

    def _count(self, cell: Cell) -> float | None:
        reading = self._reading(cell, whole=True)
        return reading.number.times_ten_to(0) if reading else None

    def _share(self, cells: dict[str, Cell], size: float | None) -> Value | None:
        """Return the prevalence as the number positive over the number tested."""
        positives = self._count(cells["positives"])
        if positives is None or (size == 0 == positives):
            return None
        if size is None and "size" in cells:
            self.source.note("a number positive without the number tested is a gap.")
            return None
        if not size:
            raise InputError('The number positive needs a number "Tested", or a "Sample size".')
        return Value(float(f"{positives / size:.6g}"))

    def _reading(self, cell: Cell, whole: bool = False) -> Reading | None:
        try:
            return parse(cell)
        except EitherWay as doubt:
            if mark := self._resolve_decimal_mark(doubt, whole):
                return parse(cell, mark)
            raise

    def _resolve_decimal_mark(self, ambiguity: EitherWay, whole: bool) -> str | None:
        """Choose the decimal mark of `1,234`, from plausibility, the options or nearby cells."""
        power, separator = self.quantity.power, ambiguity.separator
        if self.is_rate and not whole and (power is None or power >= -3):
            return separator  # 1234% is not a rate
        if option := self.source.job.options.decimal:
            self.source.job.option("decimal")
            return MARKS[option]
        if series_mark := (self._sizes_mark if whole else self._own_mark):
            return series_mark
        table_mark = self.table_mark()
        if whole or not (self.is_rate or power or ambiguity.multiplied):
            # Counts are integers, so the table's mark applies only if it gives a whole number.
            if table_mark == separator:
                return separator if is_observation_table(self.table) else None
            return table_mark or (
                "." if separator == "," or is_observation_table(self.table) else None
            )
        return table_mark or ("." if separator == "." else None)

    @cached_property
    def _own_mark(self) -> str | None:
        return only_mark(c for e in self.entries for part, c in e.cells.items() if part != "size")

    @cached_property
    def _sizes_mark(self) -> str | None:
        return only_mark(entry.cells.get("size") for entry in self.entries)

    @cached_property
    def _power(self) -> int:
        """The power of ten that converts the cells to the table's unit, inferred if not stated."""
        quantity, table = self.quantity, self.table
        may_hide = table.sheet.hides_formats and quantity.power == -2 and not quantity.coded
        if quantity.power is not None and not may_hide:
            return quantity.power
        readings = map(self._reading, {entry.cells.get("value", "") for entry in self.entries})
        largest = max((r.number.value for r in readings if r and r.number.power is None), default=0)
        if may_hide and largest > 1:
            return -2
        if may_hide:
            if unit := self.source.job.option("unit"):
                return UNITS[unit]
            raise NoUnit(
                "In this kind of workbook hivjax cannot tell a cell that holds 0.4 from one that "
                "shows 40%. Save it as .xlsx, or give --unit percent (0.4%) or fraction (40%)."
            )
        # Coverage is only ever a fraction or a percentage, and so is a publisher's prevalence.
        two_ways = quantity.indicator in _COVERAGES or table.publisher
        if quantity.indicator in FRACTIONS and two_ways and largest > 1:
            self.source.note(
                "read {} as per cent: no unit is stated, and some are above 1.", quantity.name
            )
            return -2
        doubt = f"{float(largest):g} may be per cent or per 1000"
        if largest <= 1:
            doubt = f"{float(largest):g} may be {float(largest):g}% or {float(100 * largest):g}%"
        raise NoUnit(
            f"The unit is not stated: {doubt}. Give --unit percent, fraction, per-1000 or "
            'per-100000, or put the unit in the heading, as in "HIV prevalence (%)".'
        )
