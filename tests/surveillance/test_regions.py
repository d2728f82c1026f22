import pycountry
import pytest

from hivjax import InputError
from hivjax.surveillance import regions


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("Niger", "NER"),
        ("NIGERIA", "NGA"),
        ("Congo", "COG"),
        ("Republic of the Congo", "COG"),
        ("Congo, Rep.", "COG"),
        ("Congo, Dem. Rep.", "COD"),
        ("DR Congo", "COD"),
        ("Cote d\u2019Ivoire", "CIV"),
        ("\xa0\xa0Viet Nam", "VNM"),
        ("Vietnam", "VNM"),
        ("Korea, Rep.", "KOR"),
        ("Korea, Dem. People's Rep.", "PRK"),
        ("St. Kitts & Nevis", "KNA"),
        ("Gambia, The", "GMB"),
        ("Guinea", "GIN"),
        ("Guinea-Bissau", "GNB"),
        ("Sudan", "SDN"),
        ("South Sudan", "SSD"),
        ("Swaziland", "SWZ"),
        ("U.S.A.", "USA"),
        ("Afrique du Sud", "ZAF"),
        ("Global", "WORLD"),
        ("Korea", None),
        ("Africa", None),
        ("Nigerr", None),
    ],
)
def test_usual_spellings(name, code):
    assert regions.identify(name) == code


def test_every_identifier_and_shown_name_leads_back_to_its_region():
    for region in regions.known():
        assert regions.identify(region) == regions.identify(regions.display_name(region)) == region
    for country in pycountry.countries:
        assert regions.identify(country.name) == country.alpha_3


def test_each_publisher_has_its_own_groups():
    assert regions.identify("Africa", "WHO") == "WHO-AFR"
    assert regions.identify("Middle East and North Africa") == "UNAIDS-MENA"
    assert regions.identify("Middle East & North Africa", "World Bank") == "WB-MEA"


def test_short_names_are_countries_only_where_that_is_likely():
    assert regions.identify_all(["NA", "Khomas"]) == {"NA": "NAM", "Khomas": "Khomas"}
    assert regions.identify_all(["NE", "NW", "SW"])["NE"] == "NE (district)"
    assert regions.identify_all(["Est", "Nord", "Ouest"])["Est"] == "Est (district)"
    assert regions.identify_all(["Est", "Lva", "Ltu"])["Est"] == "EST"


AVAILABLE = ["ZAF", "NER", "NGA", "NAM", "WHO-AFR", "US-GA", "Lake Zone", "Est (district)"]


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("zaf", "ZAF"),
        ("south AFRICA", "ZAF"),
        ("NA", "NAM"),
        ("africa", "WHO-AFR"),
        ("Georgia", "US-GA"),
        ("lake zone", "Lake Zone"),
        ("Est", "Est (district)"),
    ],
)
def test_find(name, found):
    assert regions.find(name, AVAILABLE) == found


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Sout Africa", r"Did you mean South Africa\?"),
        ("Brazil", r"nothing for Brazil \(BRA\).*--data"),
        ("Brazl", "If you mean Brazil"),
        ("qqqqq", "Choose from: South Africa"),
    ],
)
def test_find_explains_a_miss(name, message):
    with pytest.raises(InputError, match=message):
        regions.find(name, AVAILABLE)
