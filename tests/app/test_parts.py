"""What needs no browser."""

import shlex
import socket
from types import SimpleNamespace

import pytest
import typer

import hivjax
from hivjax.app.choice import Choice
from hivjax.app.commands import Command
from hivjax.app.sliders import stops
from hivjax.app.workspace import Workspace
from hivjax.cli.main import build
from hivjax.models import BUILT_IN


@pytest.mark.parametrize("region", ["Côte d'Ivoire", "--all", '$(x) "y"; *'])
def test_a_shown_command_is_read_back_as_it_was_meant(region):
    flags = {"data": ["-a b.csv"], "until": None, "pool": True, "set": {"beta": 0.1 + 0.2}}
    _, name, *words = shlex.split(str(Command.of("fit", [region], flags)))
    read = typer.main.get_command(build()).commands[name].make_context(name, words).params
    assert (*read["regions"], *map(str, read["data"])) == (region, "-a b.csv")
    assert (read["until"], read["pool"], *read["set_"]) == (None, True, "beta=0.3")


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_slider_starts_at_its_value_and_stays_within_bounds(name):
    model = hivjax.model(name)
    for preset in (None, *model.presets):
        for p, value in Choice(name, {}, preset, model).constants.items():
            offered = stops(p, value)
            assert value in offered
            assert 50 <= len(offered) <= 202, p.name
            assert p.lower <= offered[0] < offered[-1] <= p.upper, p.name


def test_uploads_keep_their_names_but_stay_in_their_folder():
    names = ["a.csv", "A.csv", "../b.csv", "~", ".."]
    uploads = [SimpleNamespace(file_id=n, name=n, getvalue=n.encode) for n in names]
    work = Workspace()
    files = work.keep(uploads)
    assert list(files) == ["a.csv", "2/A.csv", ".._b.csv", "_", "upload"]
    assert [path.read_text() for path in files.values()] == names
    work.close()
    assert not files["a.csv"].exists()


def test_a_busy_port_is_explained(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ran = cli("app", "--port", taken.getsockname()[1])
    assert ran.code == 2
    assert "already in use. Change --port" in ran.err


def test_a_missing_extra_is_explained(cli, monkeypatch):
    monkeypatch.setattr("hivjax.cli.commands.app.find_spec", lambda name: None)
    ran = cli("app")
    assert (ran.code, "[app]" in ran.err) == (2, True)
