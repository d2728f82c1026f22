"""The package's layers, as docs/architecture.md describes them."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import hivjax

PACKAGE = Path(hivjax.__file__).parent
# A folder may import only from those before it.
FOLDERS = [
    "_xla",
    "core",
    "solvers",
    "ensembles",
    "analysis",
    "inference",
    "models",
    "surveillance",
    "calibration",
    "policy",
    "papers",
    "report",
    "cli",
    "app",
]
STARTS_THE_APP = "cli/commands/app.py"
COMPILER_INTERNALS = re.compile(
    r"(?<!hiv)jax\.(extend|_src|interpreters)|equinox\.(internal|_)|\"xla_|XLA_FLAGS|serialize_exec"
)


def sources():
    for path in sorted(PACKAGE.rglob("*.py")):
        yield path.relative_to(PACKAGE).as_posix(), path.read_text(encoding="utf-8")


def imported_parts(source):
    """The folders and top-level modules of hivjax that it imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "use absolute imports"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("hivjax."))


def import_graph():
    graph = {}
    for name, source in sources():
        if name not in ("__init__.py", STARTS_THE_APP):
            part = name.split("/")[0].removesuffix(".py")
            graph.setdefault(part, set()).update(set(imported_parts(source)) - {part})
    return graph


def test_a_folder_imports_only_from_earlier_ones():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(FOLDERS)
    graph = import_graph()
    assert "solvers" in graph["calibration"]
    upward = {name: graph[name] & set(FOLDERS[place:]) for place, name in enumerate(FOLDERS)}
    assert {name: later for name, later in upward.items() if later} == {}


def test_the_shared_modules_add_no_cycle():
    assert "errors" in list(TopologicalSorter(import_graph()).static_order())


def test_inference_does_not_depend_on_models_or_data():
    assert import_graph()["inference"] & set(FOLDERS) <= {"_xla", "core"}


def test_only_one_folder_uses_the_compilers_internals():
    users = {name.split("/")[0] for name, source in sources() if COMPILER_INTERNALS.search(source)}
    assert users == {"_xla"}
