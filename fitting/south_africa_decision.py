"""South Africa, from the embedded data to a recommendation.

    python fitting/south_africa_decision.py --out decision [--fit FOLDER]

It fits the model, compares scenarios, splits a budget for two aims, tests that split against the
prices, and finds the least cost of Rc < 1. Each step writes a report, and the whole ends in a
recommendation with its limits. Copy it, and the three TOML files beside it, for your own country.
"""

import argparse
from pathlib import Path

import hivjax
from hivjax.files import sha256
from hivjax.report.folder import claimed_folder, result_folder
from hivjax.report.optimize import headline, write_allocation
from hivjax.report.page import Page
from hivjax.report.scenario import impact_table, write_scenarios
from hivjax.tomlfile import read_toml

REGION, DRAWS, CHANCE, TARGET_YEAR = "ZAF", 256, 0.9, 2030
SCENARIOS, COSTS, PROGRAMMES = FILES = [
    Path(__file__).with_name(f"south_africa_{name}.toml")
    for name in ("scenarios", "costs", "programmes")
]
LIMITS = (
    "Every price, limit and budget is made up. The method carries over; the advice does not.",
    "The data end in 2014 and are UNAIDS's model estimates. The baseline keeps that year's ART "
    "coverage, so it is not what happened afterwards.",
    "The model has adults only, with no sexes or key populations. PrEP is therefore untargeted, "
    "which understates what it can do.",
    "People on ART keep a share of their infectivity that the data hardly inform. The gain from "
    "suppression rests on it.",
    "The intervals hold the posterior and the future drift of transmission, but no doubt about the "
    "model's structure, the prices, or how well programmes work.",
    "Nothing after 2040 counts, which understates the deaths that prevention averts.",
)


def shares(allocation):
    totals = allocation.spending.groupby("programme", sort=False).total.sum()
    return totals / totals.sum()


def in_words(allocation):
    ranked = shares(allocation).sort_values(ascending=False)
    return ", ".join(f"{name} {share:.0%}" for name, share in ranked.items())


def price_checks(fit, allocation):
    """The split again, with each funded programme in turn at twice its price."""
    programmes = read_toml(PROGRAMMES)
    for name in shares(allocation).loc[lambda share: share > 0.01].index:
        dearer = programmes[name] | {"unit_cost": 2 * programmes[name]["unit_cost"]}
        other = hivjax.optimize(
            fit, programmes | {name: dearer}, regions=REGION, draws=64, budgets=[]
        )
        yield f"With {name} at twice the price: {in_words(other)}."


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("south-africa-decision"))
    parser.add_argument("--fit", type=Path, help="a saved fit to use, instead of fitting afresh")
    options = parser.parse_args()
    with claimed_folder(options.out, "study"):
        pass  # an unusable folder is refused before the long work starts

    def folder(name, command):
        inputs = {path.name: sha256(path) for path in FILES}
        settings = {"study": Path(__file__).name, "fit": options.fit}
        return result_folder(options.out / name, command, settings, seed=0, inputs=inputs)

    if options.fit:
        fit = hivjax.load(options.fit)
    else:
        fit = hivjax.fit(hivjax.read_surveillance(), regions=[REGION])
        hivjax.write_fit(fit, options.out / "fit")

    scenarios = hivjax.scenario(fit, SCENARIOS, regions=REGION, costs=COSTS, draws=1000)
    with folder("scenarios", "scenario") as path:
        write_scenarios(path, scenarios)

    goals = {
        "fewest-infections": {"objective": "infections"},
        "fewest-deaths": {"objective": "deaths"},
        "least-cost": {"probability": CHANCE, "until": TARGET_YEAR},
    }
    found, advice = {}, []
    for name, goal in goals.items():
        found[name] = best = hivjax.optimize(fit, PROGRAMMES, regions=REGION, draws=DRAWS, **goal)
        with folder(name, "optimize") as path:
            write_allocation(path, best)
        split = f" The shares are: {in_words(best)}." if best.spent else ""
        advice.append(f"{best.goal}. {headline(best)}{split}")
        print(advice[-1], flush=True)

    both = (shares(found["fewest-infections"]) > 0.05) & (shares(found["fewest-deaths"]) > 0.05)
    agreed = " and ".join(both.index[both]) or "no programme"
    verdict = f"Whether the aim is fewer infections or fewer deaths, {agreed} should be funded."
    checks = list(price_checks(fit, found["fewest-infections"]))
    print(verdict, *checks, "Limits:", *fit.warnings(REGION), *LIMITS, sep="\n")

    page = Page("South Africa: from fit to recommendation", "A worked example on made-up prices")
    for warning in fit.warnings(REGION):
        page.warning(warning)
    page.section("Recommendation")
    page.text(verdict)
    page.bullets(advice)
    page.heading("If a price is wrong, and the aim is fewer infections")
    page.bullets(checks)
    page.section("Scenarios")
    page.table(impact_table(scenarios, REGION), "Medians and 95% intervals, 2015 to 2040.")
    page.section("Limits")
    page.bullets(LIMITS)
    with folder(".", "study") as path:
        page.write(path)
    print(f"Report: {options.out / 'report.html'}")


if __name__ == "__main__":
    main()
