"""How the time to import a table grows with its rows.

    python benchmarks/import_scaling.py [FILE]...

It times made-up tables in the layout of the UNAIDS workbook, as CSV, and then any files given.
"""

import random
import sys
import tempfile
import time
from pathlib import Path

from hivjax import read_surveillance

SERIES = ["Adults (15-49) prevalence (%)", "People living with HIV", "AIDS-related deaths"]
YEARS = range(1990, 2025)


def made_up(path: Path, districts: int) -> Path:
    draw = random.Random(0)
    lines = [",," + ",,,".join(SERIES) + ",,", "Year,District" + ",Estimate,Low,High" * len(SERIES)]
    for district in range(districts):
        for year in YEARS:
            rate, people = draw.uniform(1, 20), draw.randrange(10, 400)
            counts = f",{people} 000,{people - 5} 000,{people + 5} 000" * 2
            lines.append(f"{year},D{district},{rate:.1f},{rate - 1:.1f},{rate + 1:.1f}{counts}")
    path.write_text("\n".join(lines))
    return path


def timed(path: Path) -> float:
    start = time.perf_counter()
    rows = len(read_surveillance(path))
    seconds = time.perf_counter() - start
    print(f"{path.name}: {rows:,} observations in {seconds:.2f} s")
    return seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        read_surveillance(made_up(Path(folder, "warm.csv"), 2))
        small, large = (timed(made_up(Path(folder, f"{n}.csv"), n)) for n in (400, 4000))
    print(f"Ten times the rows take {large / small:.1f} times as long")
    for name in sys.argv[1:]:
        timed(Path(name))
