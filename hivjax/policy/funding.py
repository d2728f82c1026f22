"""The outcome of spending in one region, and its gradient with respect to that spending."""

from collections.abc import Callable, Iterator

import numpy as np

from hivjax.errors import InputError, SolveError
from hivjax.policy.block import Block, Cotangents, Run
from hivjax.policy.coverage import Market, change_of, floor_of, most_of, people_of
from hivjax.policy.programmes import Portfolio
from hivjax.policy.projection import Projection
from hivjax.policy.rows import FREE, PINNED, WATCHING, level_of, pool_of
from hivjax.solvers.runge_kutta import STAGES

RC = None  # as a measure: Rc in the last year. The other measures are tallies.
_ENDLESS = 1e30  # an amount of money that stands for unlimited spending


class Funding:
    """Spending is an array of money a year, by programme and period; `edges` bound the periods.

    Attributes:
        present: The spending that gives the baseline.
        scale: The further spending that closes 63% of the room that is left in a programme.
    """

    def __init__(
        self, projection: Projection, market: Market, portfolio: Portfolio, edges: np.ndarray
    ) -> None:
        self.projection, self.edges, self._served = projection, edges, market.served
        self.region = region = projection.draws.region
        self.programmes = programmes = portfolio.programmes
        today = np.array([[programme.spending[region]] for programme in programmes])
        self.present = np.tile(today, len(edges) - 1)
        prices = [portfolio.people_per_unit * p.unit_cost.get(region, 0.0) for p in programmes]
        self._prices = np.where(today > 0, today, np.array(prices)[:, None])
        self._bought = [
            (change_of if present_spending else people_of)(n)
            for n, present_spending in enumerate(today[:, 0])
        ]
        self._most = [programme.most[region] for programme in programmes]
        self._layers = list(self._order())

        def prepared(block: Block) -> tuple[Block, np.ndarray, np.ndarray]:
            runs = block.baseline, self.run(block, self.present + _ENDLESS)
            return block, self._scales(block, runs), self.coverage(block, block.baseline)

        self.blocks, scales, levels = zip(*projection.each(prepared, rough=True), strict=True)
        self._sound = [(np.arange(b.lanes) < b.used) & (b.reasons == "") for b in self.blocks]
        self.scale = projection.joined(scales).mean(axis=0) * self._prices
        self._check_present(np.median(projection.joined(levels)[..., 0], axis=0))

    def run(self, block: Block, spending: np.ndarray) -> Run:
        if np.array_equal(spending, self.present):
            return block.baseline
        return self._runs(block, spending)[-1]

    def coverage(self, block: Block, run: Run) -> np.ndarray:
        """Return the coverage at the end of each period, by draw, programme and period."""
        ends, by_programme = STAGES * block.grid.step_at(self.edges[1:]) - 1, []
        for parts in self._served:
            levels, pools = (
                np.array([block.by_stage(run, name(part.key))[ends] for part in parts])
                for name in (level_of, pool_of)
            )
            by_programme.append(np.average(levels, 0, pools + 1e-300))
        return np.moveaxis(np.array(by_programme), -1, 0)

    def values(self, measure: str | None, spending: np.ndarray, rough: bool = False) -> np.ndarray:
        """The measure in each draw; if `rough`, only in those of the first block."""

        def measure_block(block: Block) -> tuple[np.ndarray]:
            run = self.run(block, spending)
            if measure is RC:
                return (block.control_numbers(run, block.years[-1:])[:, 0],)
            return (block.yearly(run, measure)[:, -1],)

        return self._gathered(measure_block, rough)[0]

    def with_gradient(
        self, measure: str | None, spending: np.ndarray, rough: bool = False
    ) -> list[np.ndarray]:
        """The measure and its gradient, for each draw."""
        rows = [list(self.projection.machine.neutral).index(name) for name in self._bought]

        def differentiate_block(block: Block) -> tuple[np.ndarray, np.ndarray]:
            runs = self._runs(block, spending, traced=True)
            values, direct = block.final(runs[-1], measure)
            by_record, by_stage = np.zeros_like(direct.reference), 0.0
            for run, (buying, _) in zip(runs[::-1], self._layers[::-1], strict=True):
                gradients = block.pull_back(run, direct, by_record)
                by_stage += gradients.inputs[:, rows] * buying[:, None]
                by_record = gradients.reference
                direct = Cotangents(
                    *map(np.zeros_like, (gradients.state, gradients.inputs, by_record))
                )
            firsts = STAGES * block.grid.step_at(self.edges[:-1])
            return values, np.add.reduceat(by_stage, firsts).T / self._prices

        return self._gathered(differentiate_block, rough)

    def _gathered(
        self, work: Callable[[Block], tuple[np.ndarray, ...]], rough: bool
    ) -> list[np.ndarray]:
        by_block = self.projection.on_cores(work, self.blocks[: 1 if rough else None])
        joined = [
            np.concatenate([x[sound] for x, sound in zip(pieces, self._sound, strict=False)])
            for pieces in zip(*by_block, strict=True)
        ]
        if not all(np.isfinite(values).all() for values in joined):
            raise SolveError(
                f"{self.region}: an outcome or its gradient is not a finite number at some "
                "spending, so there is nothing to optimise."
            )
        return joined

    def _order(self) -> Iterator[tuple[np.ndarray, dict[str, float]]]:
        """The runs that one allocation takes: which programmes are paid in each, and its switches.

        Rates of starting treatment are settled first, so that prevention leaves them alone.
        """
        levers = [programme.lever for programme in self.programmes]
        treating = np.array([v.after_feedback and v.efficacy is None for v in levers])
        if apart := treating.any() and not treating.all():
            yield treating, {}
        yield np.ones_like(treating), {PINNED: float(apart)}
        if any(part.lever.against for part in self.projection.machine.acting):
            yield np.ones_like(treating), {PINNED: 1.0, WATCHING: 1.0}

    def _periods(self, block: Block) -> np.ndarray:
        """The spending period of every stage."""
        return np.searchsorted(self.edges[1:-1], block.grid.edges[:-1], "right").repeat(STAGES)

    def _runs(self, block: Block, spending: np.ndarray, traced: bool = False) -> list[Run]:
        shared = {FREE: 0.0} | {most_of(n): most for n, most in enumerate(self._most)}
        floors = {
            floor_of(part): block.by_stage(block.baseline, level_of(part.key))
            for parts in self._served
            for part in parts
        }
        bought = ((spending - self.present) / self._prices)[:, self._periods(block), None]
        runs = [block.baseline]
        for buying, switches in self._layers:
            paid = dict(zip(self._bought, bought * buying[:, None, None], strict=True))
            runs.append(block.run({**shared, **floors, **paid, **switches}, runs[-1], traced))
        return runs[1:]

    def _scales(self, block: Block, runs: tuple[Run, ...]) -> np.ndarray:
        """Return the scale of spending at which coverage saturates, by draw, programme and period.

        It is in the units in which each programme is bought.
        """
        by_programme, firsts = [], STAGES * block.grid.step_at(self.edges[:-1])
        for parts, most, today in zip(self._served, self._most, self.present[:, 0], strict=True):
            floors = np.array([block.by_stage(runs[0], level_of(part.key)) for part in parts])
            rooms = np.maximum(most - floors, 0.0)
            if today:
                scale = np.where(floors > 0, 1 / np.log1p(floors / rooms), 0.0).max(axis=0)
            else:
                pools = [[block.by_stage(run, pool_of(p.key)) for p in parts] for run in runs]
                scale = (rooms * np.max(pools, axis=0)).sum(axis=0)
            by_programme.append(np.maximum.reduceat(scale, firsts))
        return np.moveaxis(np.array(by_programme), -1, 0)

    def _check_present(self, levels: np.ndarray) -> None:
        for programme, level, most in zip(self.programmes, levels, self._most, strict=True):
            name = programme.name
            if programme.spending[self.region] and level <= 1e-6:
                raise InputError(
                    f"{name} has present spending in {self.region}, but covers nobody. Give its "
                    f"coverage under [present], as {programme.lever.name} = SHARE."
                )
            if programme.spending[self.region] and level >= most:
                raise InputError(
                    f"{name} already covers {level:.3g} in {self.region}, so most must be above "
                    f"that, not {most:g}."
                )
