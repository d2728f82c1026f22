from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hivjax import InputError
from hivjax.surveillance.parse.numbers import EitherWay, parse


def plain(cell, mark=None):
    return [(n.sign, n.times_ten_to(n.power or 0)) for n in parse(cell, mark) if n]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("7.8 m", 7_800_000),
        ("7,8 million", 7_800_000),
        ("53 000", 53_000),
        ("53\u202f000", 53_000),
        ("53'000", 53_000),
        ("1,088,862", 1_088_862),
        ("1.088.862", 1_088_862),
        ("10,88,862", 1_088_862),
        ("1000 000", 1_000_000),
        ("1.234,5", 1234.5),
        ("0,125", 0.125),
        (".5", 0.5),
        ("17.2%", 0.172),
        ("5,2 ‰", 0.0052),
        ("1e-05", 0.00001),
        ("1.234E+03", 1234),
        ("17.2*", 17.2),
        ("17.2²", 17.2),
        ("−3", -3),
        (0.30000000000000004, 0.3),
    ],
)
def test_a_printed_number(cell, value):
    assert plain(cell) == [("", value)]


@pytest.mark.parametrize(
    ("cell", "parts"),
    [
        ("<0.1", [("<", 0.1)]),
        ("≤ 500", [("<", 500)]),
        (">95", [(">", 95)]),
        ("25 400 000 [20 700 000-30 300 000]", [("", 25.4e6), ("", 20.7e6), ("", 30.3e6)]),
        ("<200 [<100 – <500]", [("<", 200), ("<", 100), ("<", 500)]),
        ("1.1 m [900 000-1.3]", [("", 1.1e6), ("", 9e5), ("", 1.3e6)]),
        ("17.2% (95% CI 14.5 to 19.5)", [("", 0.172), ("", 0.145), ("", 0.195)]),
        ("1,200 [920.5 - 1,700]", [("", 1200), ("", 920.5), ("", 1700)]),
    ],
)
def test_ceilings_and_bounds(cell, parts):
    assert plain(cell) == parts


@pytest.mark.parametrize("cell", ["", "...", "…", "..", "-", "No data", "NA", "n/a", "#N/A", "NaN"])
def test_gaps(cell):
    assert parse(cell) is None


@pytest.mark.parametrize(
    "cell",
    ["about 5", "1-2", "12 34", "1,23,4", "1.2.3", "inf", float("inf"), "(5)", "#REF!", True],
)
def test_what_is_not_a_number_is_refused(cell):
    with pytest.raises(InputError, match="not a number"):
        parse(cell)


def test_three_digits_after_one_separator_need_the_mark():
    with pytest.raises(EitherWay, match="--decimal"):
        parse("1,234")
    assert plain("1,234", ".") == [("", 1234)]
    assert plain("1,234", ",") == [("", 1.234)]


@given(
    digits=st.integers(0, 10**12),
    places=st.integers(0, 4),
    style=st.sampled_from(
        [(".", ""), (".", ","), (".", " "), (",", ""), (",", "."), (",", "\xa0")]
    ),
    sign=st.sampled_from(["", "<"]),
    power=st.sampled_from([0, -2, -3, -5]),
)
def test_any_number_comes_back_as_the_nearest_float(digits, places, style, sign, power):
    mark, separator = style
    printed = f"{Decimal(digits).scaleb(-places):,f}".translate({44: separator, 46: mark})
    number = parse(sign + printed, mark).number
    assert number.sign == sign
    assert number.times_ten_to(power) == float(Fraction(digits, 10 ** (places - power)))


@given(st.text("0123456789.,' <>[]()-–%mek", max_size=20))
def test_no_text_crashes_the_parser(text):
    try:
        reading = parse(text)
    except InputError:
        return
    assert (reading is not None) == any(map(str.isdigit, text))
