"""Ten scenarios over 2,000 posterior draws for South Africa, with Rc in every year and costs."""

import argparse
import time
from pathlib import Path

import hivjax
from hivjax.policy.plans import ready_made

ROOT = Path(__file__).parent.parent
DRAWS = 2000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", type=Path, help="a saved fit; by default South Africa is fitted")
    folder = parser.parse_args().fit
    fit = hivjax.load(folder) if folder else hivjax.fit(hivjax.read_surveillance(), regions=["ZAF"])
    scenarios = [*ready_made(hivjax.model("staged_art")), "95-95-95+prep"]
    costs = ROOT / "fitting" / "south_africa_costs.toml"
    for call in ("first call", "second call"):
        start = time.perf_counter()
        result = hivjax.scenario(fit, scenarios, draws=DRAWS, costs=costs)
        seconds = time.perf_counter() - start
        size = f"{len(result.definitions)} scenarios, {result.draws.draw.nunique():,} draws"
        print(f"{call}: {size}, {result.start} to {result.until}: {seconds:.1f} s")


if __name__ == "__main__":
    main()
