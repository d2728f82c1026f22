"""Sphinx's settings for `make site`.

The source folder is the whole repository, so that the pages' relative links work here as they do
on a Git host.
"""

import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import hivjax

# Each page of docs/, in order. One that is missing here fails the build.
NAVIGATION = {
    "Start": [
        "install",
        "tutorial",
        "app",
        "notebooks/country",
    ],
    "Guides": [
        "data",
        "own-model",
        "notebooks/own-model",
        "notebooks/numpyro",
        "strata",
        "notebooks/strata",
        "decisions",
        "notebooks/budget",
        "ensembles",
        "notebooks/million",
        "studies",
        "troubleshooting",
        "upgrading",
    ],
    "Methods": [
        "models",
        "national",
        "inference",
        "analysis",
        "sensitivity",
        "validation",
        "papers",
        "benchmarks",
    ],
    "Reference": [
        "python",
        "api",
        "files",
        "../data/README",
        "architecture",
        "contributing",
    ],
}

project = html_title = "hivjax"
copyright = "2026, the hivjax contributors"
release = hivjax.__version__

root_doc = "README"
include_patterns = ["README.md", "data/README.md", "docs/*.md", "docs/notebooks/*.md"]
exclude_patterns = [".*", "build"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False  # so that prices stay prices
myst_fence_as_directive = ["math"]
html_math_renderer = "mathml"

nb_execution_mode = "off"  # `make notebooks` turns it on
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_timeout = 1800

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = napoleon_use_ivar = True
napoleon_attr_annotations = False  # aliases would be spelt out, over several lines
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"


def navigation():
    return "".join(
        f"\n```{{toctree}}\n:caption: {part}\n:hidden:\n\n"
        + "".join(f"docs/{page}\n" for page in pages)
        + "```\n"
        for part, pages in NAVIGATION.items()
    )


def reference():
    """Every public name, under the heading that it has in python.md, and what it returns."""
    text = ""
    for section in Path(__file__).with_name("python.md").read_text("utf-8").split("\n## ")[1:]:
        entries = {}
        for name in re.findall(r"^\| `(\w+)", section, re.MULTILINE):
            public = getattr(hivjax, name)
            entries[f"hivjax.{name}"] = public
            result = inspect.isfunction(public) and inspect.signature(public).return_annotation
            if isinstance(result, type) and is_unlisted_result(result):
                entries[f"{result.__module__}.{result.__name__}"] = result
        text += f"\n## {section.splitlines()[0]}\n"
        for path, entry in entries.items():
            text += f"\n```{{eval-rst}}\n{directive(path, entry)}\n```\n"
    return text


def is_unlisted_result(kind):
    return kind.__module__.startswith("hivjax.") and kind.__name__ not in hivjax.__all__


def directive(path, entry):
    if not isinstance(entry, type):
        return f".. autofunction:: {path}"
    is_result = is_unlisted_result(entry) or entry is hivjax.Fit
    return f".. autoclass:: {path}" + "()\n   :members:" * is_result


def complete(app, page, source):
    if page == root_doc:
        source[0] += navigation()
    elif page == "docs/api":
        source[0] += reference()


def mathml(latex, display):
    return convert(latex, display=display).replace(">&#x02032;", ' class="prime">&#x02032;')


def typeset(translator, node):
    """As MathML, which browsers draw with no script and no download."""
    if isinstance(node, nodes.math):
        translator.body.append(mathml(node.astext(), "inline"))
    else:
        latex = node.astext().replace("{aligned}", "{split}")
        translator.body.append(f'<div class="equations">{mathml(latex, "block")}</div>')
    raise nodes.SkipNode


def label_cells(app, page, name):
    """A phone shows a wide table as a list, in which each cell needs its column's heading."""
    for table in page.findall(nodes.table):
        headings, *rows = table.findall(nodes.row)
        if len(headings) < 3 and max(len(row.astext()) for row in rows) < 80:
            continue
        table["classes"].append("stacked")
        for row in rows:
            for heading, cell in zip(headings[1:], row[1:], strict=True):
                if cell.astext():
                    cell[0].insert(0, nodes.inline("", f"{heading.astext()}: ", classes=["of"]))


def keep_whole(app, page, name):
    """A flag should not break at its dashes, nor an interval at its own."""
    for code in page.findall(nodes.literal):
        code["classes"] += ["flag"] * code.astext().startswith("--")
    for cell in page.findall(nodes.entry):
        if re.fullmatch(r"[\d.]+ \([\d.]+–[\d.]+\)", cell.astext()):
            cell[0]["classes"].append("short")


def add_index(app, error):
    if error is None:
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("source-read", complete)
    app.connect("doctree-resolved", keep_whole)
    app.connect("doctree-resolved", label_cells)
    app.connect("build-finished", add_index)
