"""Spectrum files: a made-up one in each version of its tags, and then the real ones."""

import io
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

from hivjax import InputError, read_surveillance
from hivjax.surveillance import limits, table
from hivjax.surveillance.storage import write_table

SETTINGS = "Tag,Description\n,Country Code\n,,,894"


def inputs(version):
    """2029-2031. Each age has 1000 men and 2000 women, of whom 100 and 300 have HIV."""
    old = version == "5.562"

    def by_sex(men, women, rows=81):
        return [[]] + [[men] * 3] * rows + [[women] * 3] * rows

    def with_totals(men, women, rows):
        return [[0] * 3] * 3 + [[men] * 3, [women] * 3, [0] * 3] * rows

    blocks = {
        "FirstYear MV2": [[2029]],
        "FinalYear MV2": [[2031]],
        "ValidVers MV": [[f'"{version}"']],
        "SurvRate MV2": by_sex(0.9, 0.95, 82),
        "MigrRate MV2": [[], [], [170] * 3, [], [340] * 3],
        "MigrAgeDist MV2": by_sex(5, 5, 17),
        "ASFR MV": [[]] + [[10] * 3] * 7,
        "DistOfHIV MV2": by_sex(1, 1, 17),
        "HIVTFR MV2": [[1] * 3] * 7,
        "FertCD4Discount MV": [["", *[1] * 7]],
        "AdultInfectReduc MV": [[0.8]],
        "HAARTBySex MV": [[], [], [50, 60, 70], [80, 90, 100]],
        "HAARTBySexPerNum MV": [[], [], [0, 0, 0], [1, 0, 0]],
        "PopsEligTreat MV": [[]] + [[0, 10, 2015]] * 7,
        "HIVBySingleAge MV2": by_sex(100, 300),
        "AidsDeathsByAge MV2": by_sex(1, 2),
        "IncidenceAdjustmentFactor MV": [[0.5] * 3],
    }
    for name in ("TFR", "SexBirthRatio", "Births", "CD4ThreshHoldAdults", "ChildNeedPMTCT"):
        blocks[f"{name} MV"] = [[100] * 3]
    for name in ("DistNewInfectionsCD4", "AnnRateProgressLowerCD4", "MortByCD4NoART"):
        blocks[f"Adult{name} MV"] = [[], range(28), range(100, 128)]
    for months in ("0to6", "7to12", "Gt12"):
        blocks[f"AdultMortByCD4WithART{months} MV2"] = [range(28)] * 2
    if old:
        people = [[]] + [[1000] * 3] * 81 + [[0] * 3] * 162 + [[2000] * 3] * 81
        blocks |= {"BigPop MV2": people, "IncidenceInput MV": [[2] * 3]}
        blocks["HIVSexRatio MV"] = [[1.5] * 3]
        blocks["NewInfections MV"] = [[0] * 3, *with_totals(45, 85, 17)]
        blocks["OnART MV"] = [[0] * 3, *with_totals(5, 10, 17)]
        blocks["FitIncidenceEditorValues MV2"] = [[], [], [0, 7, 8], [], [], [3, 0, 0]]
    else:
        blocks |= {"BigPop MV3": by_sex(1000, 2000), "HIVSexRatio MV": [[], [1.5] * 3]}
        blocks |= {"IncidenceOptions MV": [[1]], "IncidenceByFit MV4": [[9] * 3, [2] * 3]}
        blocks["NewInfectionsBySingleAge MV"] = with_totals(9, 17, 81)[2:]
        blocks["OnARTBySingleAge MV"] = with_totals(1, 2, 81)[2:]
        blocks["CSAVRInputNewDiagnoses MV"] = [[-9999, 7, 8]]
    return "".join(
        f"<{tag}>\n\n" + "".join(f",,,{','.join(map(str, row))}\n" for row in rows) + "<End>\n"
        for tag, rows in blocks.items()
    )


def array(values):
    """As Java writes it, without the entries that are 0 or false."""
    entries = (f'<void index="{i}">{java(v)}</void>' for i, v in enumerate(values) if v)
    return f'<array length="{len(values)}">{"".join(entries)}</array>'


def java(value):
    if isinstance(value, list):
        return array(value)
    return (
        value
        if str(value).startswith("<")
        else f"<string>{str(value).replace('True', 'true')}</string>"
    )


def thing(kind, **fields):
    voids = (f'<void property="{name}">{java(value)}</void>' for name, value in fields.items())
    return f'<object class="epp2011.core.sets.{kind}">{"".join(voids)}</object>'


def part(name, size, prevalence, **fields):
    """Its one site was tested in 1986, and its one survey is of 2029."""
    usual = {
        "pop15to49": [size],
        "siteNames": ["Harbour (%)"],
        "siteSelected": [True],
        "survData": [[-1, prevalence]],
        "survSampleSizes": [[-1, 200]],
        "surveyYears": [2029, 2009],
        "surveyHIV": [prevalence, 0],
        "surveyStandardError": [1, 1],
        "surveyIsUsed": [True, False],
    }
    return thing("ProjectionSet", name=name, **usual | fields)


def workset(kind, *parts):
    children = "".join(f'<void method="add">{one}</void>' for one in parts)
    whole = thing(
        "Workset",
        epidemicType=f"<object>{java(kind)}</object>",
        worksetStartYear=2029,
        sets=children,
    )
    return f"<java>{whole}</java>"


@pytest.fixture
def pjnz(write):
    def save(members):
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as file:
            for ending, content in ({"PJN": SETTINGS} | members).items():
                saved = zipfile.ZipInfo(f"made_up.{ending}", (2031, 5, 1, 0, 0, 0))
                file.writestr(saved, content, zipfile.ZIP_DEFLATED)
        return write(packed.getvalue(), "made_up.PJNZ")

    return save


@pytest.mark.parametrize("version", ["5.562", "5,756 Beta 1", "6.35"])
def test_each_version(version, pjnz, rows_of):
    frame = read_surveillance(pjnz({"DP": inputs(version)}), subgroups=True)
    stored = table.is_stored_result(frame)
    assert rows_of(frame[stored]) >= {
        "ZMB 2030 prevalence 15-49 0.15 female",
        "ZMB 2030 incidence 15-49 0.01",
        "ZMB 2030 plhiv 15+ 26400",
        "ZMB 2030 aids_deaths all 81 male",
        "ZMB 2030 on_art 15-49 105",
    }
    given = frame[~stored & ~frame["indicator"].isin(["population", "art_coverage"])]
    coverage = frame.query("indicator == 'art_coverage'")["value"].tolist()
    assert coverage == pytest.approx([3 / 400] * 2, rel=0.07)
    # The women's 80 of 2029 is a percentage, and 2031 is a target.
    assert rows_of(given) - {"ZMB 2029 aids_deaths 15+ 3"} == {
        "ZMB 2029 on_art 15+ 50 male",
        "ZMB 2030 on_art 15+ 60 male",
        "ZMB 2030 on_art 15+ 90 female",
        "ZMB 2030 on_art 15+ 150",
        "ZMB 2030 diagnoses 15+ 7",
    }
    assert "ZMB 2031 population 20-24 10000 female" in rows_of(frame)
    whole = frame.attrs["spectrum"]["ZMB"]
    assert whole.at_year_end == (version == "6.35")
    assert whole.transmission.incidence[0] == 0.01
    assert whole.transmission.sex_ratio[0] == 1.5
    assert whole.natural_history.mortality[1, 2, 3] == 100 + 2 * 7 + 3
    assert whole.demography.migrants[0, 1, 4] == pytest.approx(20)


def test_stored_results_stand_in_only_where_there_are_no_data(pjnz, write, rows_of):
    alone = inputs("5.63").replace("-9999,7,8", "0,0,0")
    frame = read_surveillance(pjnz({"DP": alone}))
    results = frame[table.is_stored_result(frame)]
    assert set(results["year"]) == {2029, 2030}
    assert "on_art" not in set(results.query("ages == '15+'")["indicator"])
    assert "not observations" in " ".join(frame.attrs["notices"])
    own = write("Country,Year,PLHIV 15+,Population 15+ / Zambia,2030,5,7")
    together = read_surveillance(pjnz({"DP": alone}), own)
    assert not table.is_stored_result(together).any()
    assert rows_of(together.query("indicator == 'population' and ages == '15+'")) == {
        "ZMB 2030 population 15+ 7"
    }


def test_places_and_the_xml_over_its_copy(pjnz, samples, rows_of, tmp_path):
    census = {"censusPMTCTSurvData": [-1, -1, 25], "censusPMTCTSampleSizes": [-1, -1, 9000]}
    mode = '<object id="mode"><string>ANC</string></object>'
    urban = part("Urban", 100, 20, dataInputMode=mode, **census)
    rural = part("Rural", 300, 10, dataInputMode='<object idref="mode"/>', survData=[[-1, 0]])
    copy = (samples / "made_up_surv.csv").read_text()
    path = pjnz({"xml": workset("GENERALIZED", urban, rural), "x_surv.csv": copy})
    country = {
        "ZMB 1986 prevalence 15-49 0.2 n=200 @Harbour (Urban)",
        "ZMB 1986 prevalence 15-49 0 n=200 @Harbour (Rural)",
        "ZMB 1987 prevalence 15-49 0.25 n=9000 @Census (Urban, routine tests)",
        f"ZMB 2029 prevalence 15-49 0.125 n={0.125 * 0.875 / (0.0025**2 + 0.0075**2):.0f}",
        "ZMB 2029 population 15-49 400",
    }
    assert rows_of(read_surveillance(path)) == country
    frame = read_surveillance(path, subgroups=True)
    assert rows_of(frame) >= country | {
        "Rural (Zambia) 2029 prevalence 15-49 0.1 n=900",
        "Rural (Zambia) 2029 population 15-49 300",
    }
    write_table(frame, tmp_path / "table.csv")
    pd.testing.assert_frame_equal(read_surveillance(tmp_path / "table.csv", subgroups=True), frame)


def test_key_populations_are_not_the_country(pjnz, rows_of):
    women = part("Resto F", 500, 1, specSubPop=[True])
    men = part("Resto M", 490, 1, specSubPop=[True], percentageMale=100)
    flags = [False, False, False, True]
    workers = part("TRSX", 10, 9, specSubPop=flags, turnedOver=True, groupToAssignTo=women)
    path = pjnz({"xml": workset("CONCENTRATED", workers, men)})
    sites = read_surveillance(path, subgroups=True).query("site != ''")
    assert rows_of(sites) == {
        "ZMB 1986 prevalence 15-49 0.01 n=200 @Harbour (Resto F)",
        "ZMB 1986 prevalence 15-49 0.09 n=200 female TRSX @Harbour (TRSX)",
    }
    assert read_surveillance(path)["value"].drop_duplicates().tolist() == [1000, 0.0108, 0.01]


def test_a_surveys_incidence_and_an_error_that_was_never_set(pjnz, rows_of):
    whole = part("Nation", 100, 10, inputInc=[1, -1], inputIncSE=[0.1, 0], surveySampleSize=[5000])
    found = rows_of(read_surveillance(pjnz({"xml": workset("GENERALIZED", whole)})))
    assert found >= {"ZMB 2029 prevalence 15-49 0.1 n=900", "ZMB 2029 incidence 15-49 0.01 n=9900"}
    frame = read_surveillance(pjnz({"xml": workset("CONCENTRATED", whole)}), subgroups=True)
    assert "ZMB 2029 prevalence 15-49 0.1 n=2500 female Nation" in rows_of(frame)


def setters(**fields):
    return "".join(
        f'<void method="getField">{java(name)}'
        f'<void method="set"><object/>{java(value)}</void></void>'
        for name, value in fields.items()
    )


def survey(nested="", **fields):
    return f'<void method="add"><object>{setters(**fields)}{nested}</object></void>'


def test_nested_surveys_are_read_and_unreadable_ones_are_noted(pjnz, rows_of):
    def under(name, **fields):
        return f'<void property="{name}">{setters(**fields)}</void>'

    values = under("aggregateData", surveyHIV=10, surveyStandardError=1)
    values += under("incidenceData", incidence=1, standardError=0.1)
    surveys = survey(values, year=2016, usingIncidenceData=True)
    surveys += survey(under("laterLayout", surveyHIV=9), year=2020)
    whole = part("Nation", 100, 5, surveyData=f"<object>{surveys}</object>")
    frame = read_surveillance(pjnz({"xml": workset("GENERALIZED", whole)}))
    assert rows_of(frame.query("year in (2016, 2020)")) == {
        "ZMB 2016 prevalence 15-49 0.1 n=900",
        "ZMB 2016 incidence 15-49 0.01 n=9900",
    }
    assert sum("the survey of 2020" in notice for notice in frame.attrs["notices"]) == 1


def test_two_surveys_of_a_year_in_a_list(pjnz, rows_of):
    surveys = survey(surveyHIV=10, surveyStandardError=1)
    surveys += survey(year=2009, surveyHIV=20, surveyStandardError=2)
    whole = part("Nation", 100, 5, surveyData=f"<object>{surveys}</object>")
    frame = read_surveillance(pjnz({"xml": workset("GENERALIZED", whole)}))
    assert rows_of(frame.query("year == 2009")) == {
        "ZMB 2009 prevalence 15-49 0.1 n=900",
        "ZMB 2009 prevalence 15-49 0.2 n=400",
    }


@pytest.mark.parametrize(
    ("ending", "content", "message"),
    [
        ("xml", lambda: '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("xml", lambda: "<a>" * (limits.NESTING + 1), "nested too deeply"),
        ("xml", lambda: "<a/>" * (limits.XML_ELEMENTS + 1), "elements of XML"),
        ("xml", lambda: "<java><object", "damaged or cut short"),
        (
            "xml",
            lambda: workset("", part("A", 1, 1, survData='<array length="2000000000"/>')),
            "entries in an array",
        ),
        ("DP", lambda: inputs("6.35").replace("BigPop MV3", "BigPop MV9"), "<BigPop MV9>, a ver"),
        ("DP", lambda: inputs("6.35").replace(",0.9,", ",x,"), "<SurvRate MV2> is cut short"),
        ("DP", lambda: inputs("6.35").replace("2031", "99999"), "cannot be right"),
    ],
)
def test_a_damaged_or_huge_member_is_refused_in_little_memory(
    ending, content, message, pjnz, monkeypatch
):
    monkeypatch.setattr(limits, "FILE_BYTES", 10**7)  # so much is set aside to read any file
    path = pjnz({ending: content()})
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"made_up.{ending}: .*{message}"):
            read_surveillance(path)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def real(public_files):
    paths = public_files.glob("*/*.PJNZ")
    return {path.name: read_surveillance(path, subgroups=True) for path in paths}


def test_the_stored_results_of_real_files(real, public_files):
    columns = {
        "prev15to49": ("prevalence", "15-49"),
        "incid15to49": ("incidence", "15-49"),
        "plhiv15plus": ("plhiv", "15+"),
        "art15plus": ("on_art", "15+"),
        "aidsdeaths15plus": ("aids_deaths", "15+"),
        "aidsdeaths15to49": ("aids_deaths", "15-49"),
        "newinf15plus": ("new_infections", "15+"),
        "pop15to49": ("population", "15-49"),
    }
    for name, known in pd.read_csv(public_files / "spectrum/stored_results.csv").groupby("file"):
        frame = real[name][real[name]["region"].isin(["BWA", "MWI"])]
        frame = frame[table.is_stored_result(frame) | (frame["indicator"] == "population")]
        values = frame.set_index(["indicator", "ages", "sex", "year"])["value"].to_dict()
        for column, series in columns.items():
            found = [values[*series, row.sex, row.year] for row in known.itertuples()]
            np.testing.assert_allclose(found, known[column], rtol=6e-6, err_msg=f"{name} {column}")


def test_botswanas_inputs(real, rows_of):
    frame = real["Botswana2018.PJNZ"]
    whole = frame.attrs["spectrum"]["BWA"]
    history, spread, treatment = whole.natural_history, whole.transmission, whole.treatment
    at = whole.years.index
    entrants = (
        whole.results.aged_14[at(2004), 0].sum() / whole.demography.population[at(2004), 0, 14]
    )
    malawi = real["demo_mwi2024_v6.36.PJNZ"].attrs["spectrum"]["MWI"]
    for found, printed in [
        ([spread.infectivity_on_art, treatment.weight_of_mortality], [0.3, 0.5]),
        ([part.epidemic_start for part in whole.sub_populations], [1975, 1975]),
        (history.mortality_on_art_ratio, 1),
        (history.initial_cd4[0, 1], [0.607, 0.393, 0, 0, 0, 0, 0]),
        (history.progression[0, 1], [0.137, 0.213, 0.364, 0.663, 0.471, 0.765]),
        (history.mortality[0, 1], [0.004, 0.010, 0.026, 0.069, 0.185, 0.499, 1.342]),
        (history.mortality_on_art[:, 0, 1, 6], [0.3519, 0.0750, 0.0386]),
        (spread.sex_ratio[at(2005)], 1.40536),
        (spread.age_ratios[at(2010), :, 3], [0.29722, 0.95089]),
        (history.fertility_by_cd4, [1, 0.91, 0.77, 0.57, 0.38, 0.29, 0.28]),
        (treatment.on_art[at(2012)], [73081, 122845]),
        ([treatment.cd4_threshold[at(2012)], treatment.dropout[at(2012)]], [350, 0.03]),
        (spread.incidence[at(2005)], 0.016984),
        (whole.demography.births[at(2005)], 46256),
        (whole.results.mothers_with_hiv[at(2005)], 13631),
        (entrants, 0.00702),
        (malawi.natural_history.mortality_on_art_ratio[[35, 45]], [[1.055, 1.843], [0.989, 1.013]]),
    ]:
        np.testing.assert_allclose(found, printed, rtol=1e-3)
    assert "BWA 2012 on_art 15+ 122845 female" in rows_of(frame)
    assert "BWA 2005 population 15-49 998774" in rows_of(table.without_subgroups(frame))
    sites = frame.query("region == 'BWA' and site != ''")
    census = sites["site"].str.startswith("Census")
    assert (sites[~census]["site"].nunique(), sum(~census)) == (24, 244)
    assert set(sites[census]["year"]) == {2014, 2015, 2016, 2017}
    surveys = frame[frame["source"].str.endswith("surveys")].groupby("region")["value"].agg(list)
    assert surveys["Urban (Botswana)"] == [0.242, 0.239, 0.215]
    assert surveys["Rural (Botswana)"] == [0.264, 0.281, 0.224]


def test_the_dominican_groups_and_the_dutch_reports(real, public_files):
    dominican = real["DominicanRepublic2017.PJNZ"]
    assert dominican["group"].nunique() == 1 + 5
    clinics = table.without_subgroups(dominican).query("site != ''")
    assert all("Remanente Femenina" in site for site in clinics["site"])
    reports = pd.read_csv(public_files / "diagnoses/netherlands_csavr.csv").set_index("year")
    dutch = real["Netherlands2017.PJNZ"].query("source.str.endswith('case reports')")
    for name, column in (("diagnoses", "new_hiv_diagnoses"), ("aids_deaths", "aids_deaths")):
        found = dutch[dutch["indicator"] == name].set_index("year")["value"]
        assert found.to_dict() == reports[column].dropna().to_dict()
