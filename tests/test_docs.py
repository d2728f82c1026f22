"""The manual is true: its examples run, its commands parse, and its links and messages exist."""

import ast
import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
import typer

import hivjax
from hivjax.cli.main import build

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "data" / "README.md", *sorted(DOCS.rglob("*.md"))]
TUTORIAL = DOCS / "tutorial.md"

FENCE = re.compile(r"^ *```([\w{}-]*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
PROGRAM = typer.main.get_command(build())
EXEMPLIFIED = [name for name in hivjax.__all__ if ">>>" in getattr(hivjax, name).__doc__]


def text_of(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return FENCE.sub("", text_of(page))


def blocks(page, *languages):
    """Each block's language and code. Blank lines before it give a traceback the page's lines."""
    text = text_of(page)
    return [
        (found[1], "\n" * text.count("\n", 0, found.start(2)) + found[2])
        for found in FENCE.finditer(text)
        if found[1] in languages
    ]


def hivjax_commands(script):
    for line in script.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        words = words[2:] if words[:2] == ["python", "-m"] else words
        if words and Path(words[0]).name == "hivjax":
            yield words[1:]


def pages_with(*languages):
    return [page for page in PAGES if blocks(page, *languages)]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def parse(words):
    """Checks names, types and required options as the program would, and runs nothing."""
    command, path = PROGRAM, "hivjax"
    while hasattr(command, "commands") and not words[0].startswith("-"):
        assert words[0] in command.commands, f"{path} has no command {words[0]}"
        command, path, words = command.commands[words[0]], f"{path} {words[0]}", words[1:]
    if words not in (["--help"], ["--version"]):
        command.make_context(path, list(words))


def documented_columns(command):
    """The columns that files.md gives for each of a command's CSV files."""
    sections = text_of(DOCS / "files.md").split("\n## ")
    (section,) = (text for text in sections if f"`{command}`" in text.partition("\n")[0])
    rows = re.findall(r"^\| `(\w+\.csv)` \| `([\w, ]+)` \|", section, re.MULTILINE)
    return {name: columns.split(", ") for name, columns in rows}


def assert_documented(folder):
    record = json.loads(text_of(folder / "run.json"))
    documented = documented_columns(record["command"])
    for name in record["files"]:
        assert f"`{name}`" in text_of(DOCS / "files.md")
        if name.endswith(".csv"):
            assert list(pd.read_csv(folder / name, nrows=0)) == documented[name], name


@pytest.mark.parametrize("page", [p for p in pages_with("python") if p != TUTORIAL], ids=name_of)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for _, code in blocks(page, "python"):
        exec(compile(code, page, "exec"), namespace)


def test_the_tutorial_runs_and_writes_the_documented_files(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for language, code in blocks(TUTORIAL, "sh", "python"):
        if language == "python":
            exec(compile(code, TUTORIAL, "exec"), namespace)
            continue
        for words in hivjax_commands(code):
            done = cli(*words)
            assert done.code == 0, f"{words}: {done.out}{done.err}"
    for name in ("fit", "forecast", "scenarios"):
        assert_documented(tmp_path / name)
    assert namespace["fit"].fitted.year.max() == 2030


def test_every_public_function_has_an_example():
    functions = {name for name in hivjax.__all__ if not isinstance(getattr(hivjax, name), type)}
    assert functions - set(EXEMPLIFIED) == set()


# The download's example runs in test_download.py, against a made-up service.
@pytest.mark.parametrize("name", [name for name in EXEMPLIFIED if name != "download_surveillance"])
def test_docstring_examples_run(name, run_examples):
    run_examples(getattr(hivjax, name))


def test_a_fit_has_the_documented_columns(tmp_path):
    fit = hivjax.fit(regions="ZAF", model="ale", method="least-squares")
    assert_documented(hivjax.write_fit(fit, tmp_path))


@pytest.mark.parametrize("page", pages_with("python", "py", "{code-cell}"), ids=name_of)
def test_examples_compile_and_use_public_names(page):
    for _, code in blocks(page, "python", "py", "{code-cell}"):
        compile(code, page, "exec")
        assert set(re.findall(r"\bhivjax\.(\w+)\(", code)) <= set(hivjax.__all__)


@pytest.mark.parametrize("page", pages_with("sh"), ids=name_of)
def test_commands_parse(page):
    for _, script in blocks(page, "sh"):
        for words in hivjax_commands(script):
            parse(words)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("hivjax fitt ZAF --out x", "no command fitt"),
        ("hivjax data show ZAF \\\n  --value", "--value"),
        ("python -m hivjax fit ZAF --oot x", "--oot"),
        (".venv/bin/hivjax fit ZAF  # --out x", "out"),
        ("hivjax forecast fit --until soon --out x", "integer"),
    ],
)
def test_a_wrong_command_would_be_noticed(line, complaint):
    (words,) = hivjax_commands(line)
    with pytest.raises(Exception, match=complaint):
        parse(words)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_relative_links_lead_somewhere(page):
    def leads_somewhere(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    links = re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page))
    assert [link for link in links if not leads_somewhere(link)] == []


def test_the_python_page_lists_exactly_the_public_names():
    listed = set(re.findall(r"^\| `(\w+)", text_of(DOCS / "python.md"), re.MULTILINE))
    assert listed - {"preset", "params", "initial"} == set(hivjax.__all__)


def test_troubleshooting_quotes_real_messages():
    strings = "\n".join(
        node.value
        for path in Path(hivjax.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(text_of(path)))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    messages = re.findall(r"^\| `(.*?)` \|", text_of(DOCS / "troubleshooting.md"), re.MULTILINE)
    assert messages
    assert [m for m in messages if not all(part in strings for part in m.split(" ... "))] == []
