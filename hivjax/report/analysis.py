"""The files that `hivjax analyze` writes."""

from pathlib import Path

import numpy as np
import pandas as pd

from hivjax.analysis.bifurcation import Bifurcation
from hivjax.analysis.overview import Analysis
from hivjax.analysis.series import Series
from hivjax.core.setting import Setting
from hivjax.ensembles.simulate import simulate
from hivjax.files import write_csv
from hivjax.report.axis import Axis
from hivjax.report.chart import DASHED, Chart, Look, Panel, wide
from hivjax.report.colours import BLUE, INK, ORANGE, RED
from hivjax.report.diagram import flow_diagram
from hivjax.report.page import Page
from hivjax.report.style import svg

FILES = (
    "contributions.csv", "parameters.csv", "equilibria.csv", "eigenvalues.csv", "bifurcation.csv",
    "series.csv", "flow_diagram.svg",
)  # fmt: skip
_MAX_PANELS = 12
_STABLE, _UNSTABLE = Look(BLUE, "stable"), Look(RED, "unstable", DASHED)


def findings(analysis: Analysis) -> list[str]:
    """Return the main results, as one sentence each."""
    controls = [p.name for p in analysis.setting.model.parameters if p.control]
    basic = f"{analysis.R0:.6g}" if np.isfinite(analysis.R0) else "not finite"
    lines = [
        f"R0 is {basic}" + (f", with {', '.join(controls)} at zero." if controls else "."),
        f"The control number Rc is {analysis.Rc:.6g}.",
    ]
    if sum(point.stable for point in analysis.equilibria) > 1:
        lines.append("Several equilibria are stable: where the epidemic ends depends on its start.")
    if (diagram := analysis.bifurcation) is not None:
        name = diagram.parameter
        if diagram.direction:
            lines.append(
                f"The bifurcation at {name} = {diagram.threshold:.6g} is {diagram.direction}."
            )
        lines += [
            f"A branch folds at {name} = {value:.6g}, where Rc is {number:.4f}."
            for value, number in diagram.folds[["value", "reproduction_number"]].to_numpy()
        ]
    if (series := analysis.series) is not None:
        years = series.holds_until
        lasting = f"{years:.3g} years" if np.isfinite(years) else "over a thousand years"
        lines.append(
            f"The series of order {series.order} is within {series.tolerance:.0%} for {lasting}."
        )
    return lines


def cautions(analysis: Analysis) -> list[str]:
    from_diagram = analysis.bifurcation.notes if analysis.bifurcation else ()
    return [*analysis.equilibria.notes, *analysis.notes, *from_diagram]


def contribution_table(analysis: Analysis) -> pd.DataFrame:
    titles = {
        "compartment": "Compartment",
        "years": "Years there",
        "infections": "Part of Rc",
        "years_uncontrolled": "Years without controls",
        "infections_uncontrolled": "Part of R0",
    }
    return analysis.contributions.round(12).reset_index().rename(columns=titles)


def parameter_table(analysis: Analysis) -> pd.DataFrame:
    table = analysis.parameters
    return pd.DataFrame(
        {
            "Parameter": table.index,
            "Value": [f"{value:.6g}" for value in table.value],
            "Elasticity of Rc": table.elasticity.round(9).to_numpy() + 0.0,
            "Rc = 1 at": ["–" if np.isnan(value) else f"{value:.6g}" for value in table.threshold],
            "Meaning": [p.meaning for p in analysis.setting.model.parameters],
        }
    )


def write_analysis(folder: Path, analysis: Analysis) -> None:
    model = analysis.setting.model
    write_csv(analysis.contributions.reset_index(), folder / "contributions.csv")
    write_csv(analysis.parameters.reset_index(), folder / "parameters.csv")
    page = Page(f"Analysis of {model.name}", model.description)
    page.bullets(findings(analysis))
    for caution in cautions(analysis):
        page.warning(caution)

    page.section("Flows")
    diagram = flow_diagram(model, analysis.flows)
    (folder / "flow_diagram.svg").write_bytes(svg(diagram))
    page.figure(diagram, "An arrow names the parameters that it depends on, if there are few.")
    meanings = [(c.name, c.meaning) for c in model.compartments]
    page.table(pd.DataFrame(meanings, columns=["Name", "Meaning"]), "Compartments", folded=True)

    page.section("Reproduction numbers")
    page.table(
        contribution_table(analysis),
        "Where one typical infection spends its time, and the infections that it causes there.",
    )
    page.figure(
        _elasticity_chart(analysis.parameters.elasticity),
        "Elasticities: the percent change in Rc for a one percent rise in each parameter.",
    )
    page.table(parameter_table(analysis), "A dash: no value of that parameter alone gives Rc = 1.")
    _add_equilibria(page, folder, analysis)
    if analysis.series is not None:
        _add_series(page, folder, analysis.setting, analysis.series)
    page.write(folder)


def _add_equilibria(page: Page, folder: Path, analysis: Analysis) -> None:
    table, model = analysis.equilibria.table(), analysis.setting.model
    write_csv(table, folder / "equilibria.csv")
    spectra = [
        (number, point.kind, value.real, value.imag)
        for number, point in enumerate(analysis.equilibria, start=1)
        for value in point.eigenvalues
    ]
    eigenvalues = pd.DataFrame(spectra, columns=["equilibrium", "kind", "real", "imaginary"])
    write_csv(eigenvalues, folder / "eigenvalues.csv")
    page.section("Equilibria")
    if table.empty:
        page.text("There are none at this setting; the notes at the top say why.")
    else:
        shown = table.drop(columns="kind").astype(object).T
        shown.columns = pd.Index([f"{n}. {kind}" for n, kind in enumerate(table.kind, start=1)])
        page.table(shown.rename_axis("").reset_index(), f"In {model.unit}; stages are summed.")
        page.table(
            eigenvalues.groupby("equilibrium").head(12),
            "The leading eigenvalues, per year (all are in eigenvalues.csv)",
            folded=True,
        )
    if (diagram := analysis.bifurcation) is not None:
        write_csv(diagram.points, folder / "bifurcation.csv")
        present = float(analysis.setting.params[diagram.parameter])
        page.section("Bifurcation")
        page.figure(
            _bifurcation_chart(diagram, present, model.unit),
            f"The equilibria as {diagram.parameter} changes. The grey line is its present value."
            + (" Black dots are folds." if len(diagram.folds) else ""),
        )


def _add_series(page: Page, folder: Path, setting: Setting, series: Series) -> None:
    totals = {k: c.reshape(len(c), -1).sum(axis=1) for k, c in series.coefficients.items()}
    terms = pd.DataFrame(totals)
    terms.insert(0, "power", terms.index, allow_duplicates=True)
    write_csv(terms, folder / "series.csv")
    page.section("Series solution")
    page.figure(
        _series_chart(setting, series),
        f"The solution (solid) and its series of order {series.order} (dashed). The grey line is "
        f"where some compartment is first off by {series.tolerance:.0%}.",
    )
    page.table(terms, "The factor of each power of time; stages are summed", folded=True)


def _elasticity_chart(values: pd.Series) -> Chart:
    ordered = values.fillna(0).sort_values(key=np.abs, ascending=False)
    panel = Panel("Elasticity of Rc", rows=list(ordered.index))
    panel.bars(ordered.where(ordered > 0), RED)
    panel.bars(ordered.mask(ordered > 0), BLUE)
    panel.rule(x=0)
    return Chart(wide(panel))


def _branch_panel(diagram: Bifurcation, against: str, unit: str) -> Panel:
    """Plot the equilibrium branches against the column `against`, dashed where unstable."""
    panel = Panel(f"Infected, in {unit}", Axis(diagram.parameter if against == "value" else "Rc"))
    for _, branch in diagram.points.groupby("branch"):
        x, y = branch[against].to_numpy(), branch.plhiv.to_numpy()
        # At a fold the eigenvalue is zero, so each segment's stability is judged at its midpoint.
        leading = branch.leading_eigenvalue.to_numpy()
        stable = leading[1:] + leading[:-1] < 0
        for run in np.split(np.arange(len(stable)), np.flatnonzero(np.diff(stable)) + 1):
            if len(run):
                part = slice(run[0], run[-1] + 2)
                panel.line(x[part], y[part], _STABLE if stable[run[0]] else _UNSTABLE)
    panel.points(diagram.folds[against], diagram.folds.plhiv, INK, 4)
    return panel


def _bifurcation_chart(diagram: Bifurcation, present: float, unit: str) -> Chart:
    panels = [_branch_panel(diagram, "value", unit)]
    if np.ptp(diagram.points.reproduction_number.dropna().to_numpy(), axis=0) > 1e-6:
        panels.append(_branch_panel(diagram, "reproduction_number", unit))
    if diagram.points.value.min() <= present <= diagram.points.value.max():
        panels[0].rule(x=present)
    return Chart(wide(*panels), [_STABLE, _UNSTABLE])


def _series_chart(setting: Setting, series: Series) -> Chart:
    """Plot each compartment's numerical solution beside its power series."""
    model, panels = setting.model, []
    names = list(model.shapes)[:_MAX_PANELS]
    times = np.linspace(0, min(3 * series.holds_until, 100.0), 61)
    solved = simulate(model, times, setting.params, setting.initial, outputs=names)
    summed = series(times)
    for name in names:
        exact, approximate = (
            run[name].values.reshape(len(times), -1).sum(1) for run in (solved, summed)
        )
        # The series soon runs far off, and must not set the scale.
        margin = 0.5 * np.ptp(exact) or 1.0
        both = np.append(exact, approximate.clip(exact.min() - margin, exact.max() + margin))
        scale = Axis().fitted(both)
        panel = Panel(name, Axis("year"), Axis("", scale.low, scale.high), clipped=True)
        panel.line(times, exact, Look(BLUE))
        panel.line(times, approximate, Look(ORANGE, dash=DASHED))
        if series.holds_until < times[-1]:
            panel.rule(x=series.holds_until)
        panels.append(panel)
    return Chart(panels)
