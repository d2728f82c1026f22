"""Each view in Chromium. They are in one file so that parallel runs start only one app."""

import http.client
import json
import zipfile
from pathlib import Path
from urllib.parse import urlsplit

import pandas as pd
import pytest
from playwright.sync_api import expect

import hivjax

SAVED_FIT = Path(__file__).parent.parent / "data/fit_v1"
ODD_NAME = "<script>alert(1)</script> **x** :red[$y$]"


def unpacked(view, folder):
    with zipfile.ZipFile(view.download("Download all files")) as archive:
        archive.extractall(folder)
    return folder


def test_explore_follows_a_slider_without_compiling(open_view, server, cli, tmp_path, monkeypatch):
    view = open_view("Explore")
    number = view.panel.get_by_test_id("stMetricValue").first
    curve = view.panel.locator(".mark-line path").nth(1)
    view.choose("Preset", "Nigeria")
    expect(view.command).to_contain_text("--preset Nigeria")
    expect(number).to_have_text("2.333")
    expect(view.panel.get_by_test_id("stImage").locator("img")).to_be_visible()
    drawn, compiled = curve.get_attribute("d"), server.compilations()
    assert compiled > 0

    view.field("Use of condoms (fraction)").press("End")
    expect(number).to_have_text("1.296")  # R is in proportion to 1 - 0.8 c, and c was 0.8
    expect(curve).not_to_have_attribute("d", drawn)
    view.field("Years to run").press("ArrowRight")
    expect(view.command).to_contain_text("--years 55")
    view.field("Years to run").press("ArrowLeft")
    expect(view.command).to_contain_text("--years 50")

    view.type("Exact values", "eta=7")
    expect(view.alert).to_contain_text("eta must be")
    view.type("Exact values", "beta = 0.4")
    expect(number).to_have_text("2.592")  # with the slider where it was left
    expect(view.command).to_contain_text("--set c=1 --set beta=0.4")
    assert server.compilations() == compiled

    monkeypatch.chdir(tmp_path)
    assert "Reproduction number: 2.592" in cli(*view.arguments()).out
    view.press("Reset")
    expect(number).to_have_text("2.333")


def test_an_upload_is_fitted_and_then_used_for_scenarios(open_view, tmp_path):
    view = open_view("Scenarios")
    expect(view.panel).to_contain_text("Scenarios start from a fit")

    view = open_view("Fit")
    expect(view.panel.get_by_role("row", name="Prevalence")).to_contain_text("18.9%")
    table = hivjax.read_surveillance().query("region == 'ZAF'")
    renamed = table.assign(region=ODD_NAME, source="South Africa, under a <b>made-up</b> name")
    view.upload("my data.csv", renamed.to_csv(index=False))
    expect(view.panel.get_by_test_id("stText").first).to_have_text(ODD_NAME)
    expect(view.panel).to_contain_text("a <b>made-up</b> name")
    view.panel.get_by_text("Quick: least squares").click()
    expect(view.command).to_contain_text("least-squares")
    assert view.arguments()[:4] == ["fit", ODD_NAME, "--data", "my data.csv"]

    view.press("Run the fit")
    expect(view.panel.get_by_role("progressbar").or_(view.alert).first).to_be_visible()
    view.finish()
    expect(view.report.locator("h1")).to_contain_text(ODD_NAME)
    assert view.panel.locator("iframe").bounding_box()["height"] > 500
    folder = unpacked(view, tmp_path) / "fit"
    assert view.download("Download the report").read_bytes() == (
        (folder / "report.html").read_bytes()
    )
    fit = hivjax.load(folder)
    assert fit.regions == [ODD_NAME]
    assert 3 < fit.summary.set_index("quantity")["median"]["R0"] < 15

    view.upload("bad.csv", "region,year,indicator,ages,value\nKenya,2000,prevalence,15-49,-4\n")
    expect(view.alert).to_contain_text("bad.csv")
    expect(view.alert).not_to_contain_text("hivjax-app-")
    expect(view.button("Run the fit")).to_be_disabled()
    expect(view.report.locator("h1")).to_contain_text(ODD_NAME)

    view.page.reload()
    view = open_view("Scenarios")
    expect(view.panel).to_contain_text(f"On the fit to {ODD_NAME}")
    view.button("Remove 95-95-95").click()
    view.type("Draws of the fit", "8")
    view.type("Last year", "2020")
    expect(view.command).to_have_text(
        "hivjax scenario fit prep condoms --until 2020 --draws 8 --out scenario"
    )
    view.press("Compare")
    view.finish()
    expect(view.report.locator("h1")).to_contain_text(ODD_NAME)
    summary = pd.read_csv(unpacked(view, tmp_path) / "scenario/summary.csv")
    averted = summary.query("quantity == 'infections_averted'").set_index("scenario")["median"]
    assert list(averted.index) == ["baseline", "prep", "condoms"]
    assert (averted[1:] > 0).all()


def test_sensitivity_gives_what_its_command_gives(open_view, cli, tmp_path, monkeypatch):
    view = open_view("Sensitivity")
    view.type("Stages of infection", "4")
    expect(view.command).to_contain_text("m=4")
    view.choose("Treatment strategy", "1: start")
    view.type("Samples", "64")
    view.type("Highest kappa", "1.5")
    expect(view.command).to_contain_text("strategy=1 --vary all=20% --vary kappa=0.48:1.5")
    view.type("Stages of infection", "0")
    expect(view.alert).to_contain_text("m must be")
    view.type("Stages of infection", "4")
    expect(view.alert).to_have_count(0)

    view.press("Run the analysis")
    expect(view.alert).to_contain_text("its range cannot be 0.48:1.5")
    view.type("Highest kappa", "0.9")
    expect(view.command).to_contain_text("kappa=0.48:0.9")
    view.press("Run the analysis")
    expect(view.alert).to_have_count(0)
    view.finish()
    expect(view.report).to_contain_text("4 stages, strategy 1")
    expect(view.report.locator("table").first).to_contain_text("PRCC")
    expect(view.report.locator("img").first).to_be_visible()

    got = unpacked(view, tmp_path / "downloaded") / "sensitivity"
    settings = json.loads((got / "run.json").read_text())["settings"]
    assert (settings["vary"]["kappa"], settings["samples"]) == ([0.48, 0.9], 64)
    monkeypatch.chdir(tmp_path)
    assert cli(*view.arguments()).code == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(got / "indices.csv"), pd.read_csv("sensitivity/indices.csv")
    )


def test_a_saved_fit_opens_and_outlasts_a_stopped_run(open_view, tmp_path):
    view = open_view("Fit")
    view.panel.get_by_text("Open a saved fit").click()
    view.type("Its folder", str(tmp_path))
    expect(view.alert).to_contain_text(str(tmp_path))
    view.type("Its folder", str(SAVED_FIT))
    expect(view.report.locator("h1")).to_contain_text("South Africa")

    view.press("Run the fit")
    view.press("Stop")
    expect(view.button("Run the fit")).to_be_enabled()
    expect(view.button("Stop")).to_have_count(0)
    expect(view.panel).to_contain_text("This is the fit saved in")
    expect(view.alert).to_have_count(0)
    assert open_view("Scenarios").arguments()[:2] == ["scenario", str(SAVED_FIT.resolve())]


@pytest.mark.parametrize(
    ("headers", "status"),
    [({}, 101), ({"Origin": "http://other.invalid"}, 403), ({"Host": "other.invalid"}, 403)],
)
def test_only_its_own_page_on_this_computer_may_connect(server, headers, status):
    upgrade = {
        "Connection": "Upgrade", "Upgrade": "websocket", "Origin": server.url,
        "Sec-WebSocket-Version": "13", "Sec-WebSocket-Key": "A" * 22 + "==",
    }  # fmt: skip
    connection = http.client.HTTPConnection(urlsplit(server.url).netloc, timeout=600)
    connection.request("GET", "/_stcore/stream", headers=upgrade | headers)
    assert connection.getresponse().status == status
    connection.close()
    assert ("socket.bind", "127.0.0.1") in server.addresses()
    assert {host for _, host in server.addresses()} <= {"127.0.0.1", "::1"}
