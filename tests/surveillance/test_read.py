"""Files as they are saved, several files together, and the limits."""

import csv
import gzip
import io
import subprocess
import sys

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hivjax import InputError, read_surveillance
from hivjax.surveillance import cache, limits
from hivjax.text import decode

TABLE = [
    ["Country", "Year", "HIV prevalence (%)", "People living with HIV"],
    ["Côte d'Ivoire", "2019", "2.125", "410 000"],
    ["Congo, Dem. Rep.", "2020", "<0.1", "1.4 m"],
    ["NA", "2020", "11.6", "..."],
]
ROWS = {
    "CIV 2019 prevalence 15-49 0.02125",
    "CIV 2019 plhiv all 410000",
    "COD 2020 prevalence 15-49 <0.001",
    "COD 2020 plhiv all 1400000",
    "NAM 2020 prevalence 15-49 0.116",
}
HEAD = "Country,Year,HIV prevalence (%) 15-49"


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "cp850"]
    ),
    separator=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    case=st.sampled_from([str, str.lower, str.upper]),
    mark=st.sampled_from(".,"),
    title=st.sampled_from([[], [["Our figures, 2024; draft"]], [["Made", "2024-01-05"], []]]),
    gap=st.sampled_from([[], [[]], [[""] * 4]]),
    order=st.permutations(range(4)),
)
def test_however_it_is_saved(
    write, rows_of, encoding, separator, ending, case, mark, title, gap, order
):
    rows = [
        [*row[:2], *(cell.replace(".", mark, cell != "...") for cell in row[2:])] for row in TABLE
    ]
    rows = [[case(row[index]) for index in order] for row in rows]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending).writerows(
        title + rows[:1] + gap + rows[1:3] + gap + rows[3:] + gap
    )
    assert rows_of(read_surveillance(write(text.getvalue().encode(encoding)))) == ROWS


def test_decoding():
    assert decode("Perú, Curaçao".encode("mac_roman")) == "Perú, Curaçao"
    assert decode("Côte, ".encode() + "São".encode("cp1252")) == "Côte, São"
    with pytest.raises(InputError, match="not a text file"):
        decode(b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR")


def test_a_code_page_that_cannot_be_told_is_asked_for(write):
    path = write(f"{HEAD} / Одеса,2020,1", encoding="cp1251")
    with pytest.raises(InputError, match="--encoding"):
        read_surveillance(path)
    assert list(read_surveillance(path, encoding="cp1251")["region"]) == ["Одеса"]


def test_the_content_tells_the_kind_of_file(write, workbook, rows_of):
    assert rows_of(read_surveillance(write(workbook({"a": TABLE}).read_bytes(), "a.csv"))) == ROWS
    packed = gzip.compress("\n".join(map("\t".join, TABLE)).encode())
    assert rows_of(read_surveillance(write(packed, "b.xls"))) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"<!DOCTYPE html><p>Not found", "web page"),
        (b"%PDF-1.7", "PDF"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0 cut short", "cannot be opened as a workbook"),
        (b'[{"page": 1, "pages"', "not valid JSON"),
        (b'[{"message": [{"key": "Invalid value"}]}]', "error from the World Bank.*Invalid value"),
        pytest.param(b"[" * 100_000, "nested too deeply", id="nested"),
        (b'{"@odata.nextLink": "x", "value": []}', "next page"),
    ],
)
def test_what_is_not_a_table(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content)


def test_paths_and_options_are_checked(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_surveillance(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder is empty"):
        read_surveillance(tmp_path)
    for option in ("indicator", "ages", "unit", "decimal", "encoding", "prefer"):
        with pytest.raises(InputError, match=f"{option}.*'nonsense'"):
            read_surveillance(**{option: "nonsense"})


@pytest.fixture
def rounds(write):
    old = write(f"{HEAD} / Kenya,2018,5 / Kenya,2019,4.8 / Peru,2019,0.3", "old.csv")
    new = write(f"{HEAD} / Kenya,2019,4.5 / Kenya,2020,4.2", "new.csv")
    return old, new


def test_two_rounds_conflict(rounds):
    with pytest.raises(
        InputError, match=r"Kenya 2019.*0.048 in old.csv, but 0.045 in new.*--prefer"
    ):
        read_surveillance(*rounds)


@pytest.mark.parametrize(
    ("prefer", "values", "loser"),
    [("first", [0.05, 0.048, 0.003], "new.csv"), ("last", [0.045, 0.042, 0.003], "old.csv")],
)
def test_a_preferred_series_is_taken_whole(rounds, prefer, values, loser):
    frame = read_surveillance(*rounds, prefer=prefer)
    assert list(frame["value"]) == values
    assert frame.attrs["notices"][0].startswith(f"{loser}: skipped 1 series")


def test_a_splice_is_said_and_bounds_are_kept(rounds, write, rows_of):
    more = write(f"{HEAD},Low,High / Kenya,2020,4.2,4,5 / Kenya,2021,4,,")
    frame = read_surveillance(rounds[1], more)
    assert "KEN 2020 prevalence 15-49 0.042 [0.04 0.05]" in rows_of(frame)
    assert len(frame) == 3
    assert frame.attrs["notices"][0].startswith("Spliced")


def test_a_survey_does_not_conflict_with_an_estimate(rounds, write):
    frame = read_surveillance(rounds[1], write(f"{HEAD},Sample size / Kenya,2020,6,900"))
    assert list(frame["value"]) == [0.045, 0.042, 0.06]
    assert frame.attrs["notices"] == []


def test_options_are_only_for_the_files_that_need_them(samples, write):
    named = samples / "New HIV infections_Number_All adults (15-49).csv"
    frame = read_surveillance(
        named, write("Country,2030 / Kenya,45"), indicator="art_coverage", ages="all"
    )
    found = set(zip(frame["indicator"], frame["ages"], strict=True))
    assert found == {("new_infections", "15-49"), ("art_coverage", "all")}


def test_side_files_are_skipped_but_a_broken_table_is_not(rounds, write):
    frame = read_surveillance(rounds[0], write("What this is", "readme.md"), rounds[0])
    assert frame.attrs["notices"] == ["readme.md: skipped. It describes data, and holds none."]
    with pytest.raises(InputError, match=r"mine\.csv: No table"):
        read_surveillance(rounds[0], write("Country,Prevalence (%) / Kenya,4", "mine.csv"))


def test_limits(tmp_path, write, archive, workbook, monkeypatch):
    huge = tmp_path / "huge.csv"
    with huge.open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    far_cell = workbook({"a": TABLE}, lambda book: book["a"].cell(1_000_000, 16_000, 1))
    too_large = {huge: "bytes a file", far_cell: "cells", write("\n" * (limits.ROWS + 2)): "rows"}
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10**6)
    too_large[archive({"a.csv": "0" * (10**6 + 1)})] = "bytes unpacked"
    for path, what in too_large.items():
        with pytest.raises(InputError, match=f"too large: the limit is [0-9,]+ {what}"):
            read_surveillance(path)


def test_a_workbook_is_read_again_only_if_something_changed(workbook, tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "LARGE_WORKBOOK", 1)
    path = workbook({"a": TABLE})
    first = read_surveillance(path)
    with monkeypatch.context() as patch:
        patch.setattr("hivjax.surveillance.formats.detect.read_file", None)
        again = read_surveillance(path)
    pd.testing.assert_frame_equal(again, first, check_exact=True)
    assert again.attrs == first.attrs
    for kept in (tmp_path / "cache/tables").iterdir():
        kept.write_bytes(kept.read_bytes()[:200])
    pd.testing.assert_frame_equal(read_surveillance(path), first)
    assert set(read_surveillance(path, ages="15+")["ages"]) == {"15+"}
    assert len(read_surveillance(workbook({"a": TABLE[:2]}))) == 2


def test_the_embedded_data_need_no_reader():
    script = """
import sys
from hivjax import read_surveillance
from hivjax.surveillance import regions

regions.find("ZAF", read_surveillance()["region"])
heavy = {"pycountry", "python_calamine", "hivjax.surveillance.formats.detect", "jax"}
sys.exit(", ".join(heavy & set(sys.modules)) or None)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, encoding="utf-8")
    assert run.returncode == 0, run.stderr
