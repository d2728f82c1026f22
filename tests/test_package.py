import ast
import pkgutil
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import hivjax

PACKAGE = Path(hivjax.__file__).parent
ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("name", hivjax.__all__)
def test_a_public_name_loads_and_is_documented(name):
    found = getattr(hivjax, name)
    assert found.__name__ == name
    assert found.__doc__


def test_no_submodule_can_shadow_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(hivjax.__path__)} & {*hivjax.__all__}


def test_type_checkers_see_the_names_that_load():
    tree = ast.parse((PACKAGE / "__init__.py").read_text(encoding="utf-8"))
    block = next(node for node in tree.body if isinstance(node, ast.If))
    declared = {(line.module, alias.name) for line in block.body for alias in line.names}
    lazy = {(f"hivjax.{home}", name) for home, names in hivjax._HOMES.items() for name in names}
    assert declared == lazy
    assert sorted(hivjax.__all__) == sorted(["InputError", "SolveError", *(n for _, n in lazy)])


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'fitt'"):
        hivjax.fitt  # noqa: B018


def imported_packages():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def project_name(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    declared = set(map(project_name, project["dependencies"] + extras["app"] + extras["cluster"]))
    providers = packages_distributions()
    undeclared = {
        name
        for name in set(imported_packages()) - sys.stdlib_module_names - {"hivjax"}
        if not declared & set(map(project_name, providers.get(name, [name])))
    }
    assert not undeclared


def test_git_tracks_every_source_file(tracked):
    """A wheel leaves out what git ignores, and a clone what it does not track."""
    found = {
        path.relative_to(ROOT).as_posix()
        for folder in ("hivjax", "data")
        for path in (ROOT / folder).rglob("[!.]*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert found - set(tracked) == set()
    ignored = ["git", "ls-files", "--cached", "--ignored", "--exclude-standard"]
    assert subprocess.check_output(ignored, cwd=ROOT, text=True) == ""


def test_the_citation_has_this_version():
    assert f"\nversion: {hivjax.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def unlocked_imports(node, in_function=False):
    if isinstance(node, ast.With) and ast.unparse(node.items[0]).endswith("IMPORT_LOCK"):
        return
    if in_function and isinstance(node, ast.Import | ast.ImportFrom):
        yield node.lineno
    for child in ast.iter_child_nodes(node):
        yield from unlocked_imports(child, in_function or isinstance(node, ast.FunctionDef))


def test_imports_inside_functions_hold_the_lock():
    """The command line's own imports are exempt, since they run before any thread starts."""
    assert list(unlocked_imports(ast.parse("def f():\n import numpyro"))) == [2]
    found = {
        str(path.relative_to(PACKAGE)): lines
        for path in PACKAGE.rglob("*.py")
        if PACKAGE / "cli" not in path.parents
        and (lines := list(unlocked_imports(ast.parse(path.read_text(encoding="utf-8")))))
    }
    assert found == {}


@pytest.mark.parametrize("earlier", ["arviz", "arviz, numpyro.distributions"])
def test_numpyro_works_after_arviz_has_imported_it_lazily(earlier):
    code = f"import {earlier}; from hivjax.calibration.numpyro_import import numpyro;"
    code += "print(numpyro.handlers.trace(lambda: numpyro.factor('a', 1.0)).get_trace().keys())"
    assert "['a']" in subprocess.check_output([sys.executable, "-c", code], text=True)
