"""Leaves out each region's last survey, and scores `national`'s prediction of it.

    python fitting/left_out_surveys.py COUNTRY.PJNZ... PROVINCES.csv=ZMB

Clinics from the survey's year on are left out too.
A file of surveys alone takes the embedded ART coverage of the country named after its "=".
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import hivjax
from hivjax import runtime
from hivjax.calibration import search
from hivjax.calibration.checks.scores import crps, until_cutoff
from hivjax.calibration.fit import draw_posterior
from hivjax.calibration.observations.samples import probits
from hivjax.calibration.set_up import set_up
from hivjax.rows import Rows


def table_of(argument):
    path, _, country = argument.partition("=")
    table = hivjax.read_surveillance(path, subgroups=True)
    if not country:
        return table
    coverage = hivjax.read_surveillance().query(
        "region == @country and indicator == 'art_coverage'"
    )
    return pd.concat([table, *(coverage.assign(region=name) for name in table.region.unique())])


def scores(region):
    """A row for each survey of the last year that has one, in percentage points."""
    rows = region.usable.frame().query(
        "raw and site == '' and indicator == 'prevalence' and ages == '15-49'"
    )
    if rows.year.nunique() < 2:
        return
    last = rows[rows.year == rows.year.max()]
    past = until_cutoff(region, int(rows.year.max()) - 1, horizon=1)
    past, draws = search.or_raise(draw_posterior([past])[0])
    curves, random = search.project(past, draws.values).curves, np.random.default_rng(0)
    for row, variance in zip(last.itertuples(), probits(Rows.of(last))[1], strict=True):
        truth = curves[:, row.series, row.year - past.span[0]]
        found = 100 * ndtr(random.normal(ndtri(truth), np.sqrt(variance)))
        observed = 100 * row.value
        lower, median, upper = np.quantile(found, [0.025, 0.5, 0.975])
        yield {
            "region": region.name, "sex": row.sex, "year": row.year, "observed": observed,
            "median": median, "lower": lower, "upper": upper, "converged": not draws.faults,
            "crps": crps(found, observed),
            "covered": lower <= observed <= upper,
        }  # fmt: skip


@runtime.serial_blas()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    for argument in parser.parse_args().files:
        regions = set_up(table_of(argument), None, "national", None).regions
        found = pd.DataFrame(row for r in regions if not r.background.parts for row in scores(r))
        print(found.round(2).to_string(index=False))
        covered = f"{found.covered.sum()} of {len(found)} covered"
        print(f"{argument}: CRPS {found.crps.mean():.2f} points, {covered}\n", flush=True)


if __name__ == "__main__":
    main()
