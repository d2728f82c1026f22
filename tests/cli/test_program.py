import subprocess
import sys
from collections import defaultdict

import pandas as pd
import typer

import hivjax
from hivjax.cli import terminal
from hivjax.cli.main import build


def commands(group, path=()):
    yield path, group
    for name, command in getattr(group, "commands", {}).items():
        yield from commands(command, (*path, name))


COMMANDS = dict(commands(typer.main.get_command(build())))

EVERY_HELP = """
import sys
from hivjax.cli.main import main

for command in sys.argv[1:]:
    try:
        main([*command.split(), "--help"])
    except SystemExit as ended:
        assert not ended.code, command
    heavy = {"jax", "numpy", "pandas", "matplotlib", "streamlit"} & set(sys.modules)
    assert not heavy, f"hivjax {command} --help imported {heavy}"
"""


def test_help_imports_no_heavy_library():
    paths = [" ".join(path) for path in COMMANDS]
    assert {"", "fit", "data import"} <= set(paths)
    run = subprocess.run(
        [sys.executable, "-c", EVERY_HELP, *paths], capture_output=True, encoding="utf-8"
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("Usage") == len(paths)


def test_version(cli):
    assert cli("--version").out == f"hivjax {hivjax.__version__}\n"


def test_every_option_is_explained_and_takes_one_form_everywhere():
    forms = defaultdict(set)
    for path, command in COMMANDS.items():
        for option in command.params:
            assert option.help, f"{path}: {option.name}"
            if option.param_type_name == "option" and path[:1] != ("data",):
                forms[option.opts[0]].add(option.metavar)
    assert forms.pop("--output") == {"NAME", "R|NAME"}
    assert {flag: found for flag, found in forms.items() if len(found) > 1} == {}


def test_the_terminal_shows_markup_as_text(capsys):
    text = "[bold]x[/red] :smile:"
    terminal.say(text)
    terminal.warn(text)
    terminal.show_table(pd.DataFrame({text: [text]}), text)
    with terminal.progress_bars() as progress:
        progress(text, 1.0, text)
    assert "".join(capsys.readouterr()).count(text) == 7
