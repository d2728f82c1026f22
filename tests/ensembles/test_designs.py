import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hivjax import InputError, design

CUBE = dict.fromkeys("abc", (0.0, 1.0))


def points(made):
    return np.column_stack(list(made.values()))


@given(st.integers(1, 3000), st.integers(0, 99))
def test_a_latin_hypercube_has_one_member_in_each_stratum(size, seed):
    strata = np.sort(np.floor(points(design(CUBE, size, seed=seed)) * size), axis=0)
    assert (strata == np.arange(size)[:, None]).all()


@pytest.mark.parametrize("method", ["lhs", "random"])
def test_columns_are_uniform_and_independent(method):
    found = np.column_stack([points(design(CUBE, 20_000, method=method)), np.arange(20_000) / 2e4])
    for first, second in [(0, 1), (1, 2), (0, 3)]:
        cells = np.histogram2d(found[:, first], found[:, second], 20, [(0, 1)] * 2)[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-4


@pytest.mark.filterwarnings("ignore:The balance properties")
@pytest.mark.parametrize("size", [1, 2, 5, 1000, 1024])
def test_sobol_is_scipys_sequence(size):
    expected = stats.qmc.Sobol(3, rng=7).random(size)
    np.testing.assert_array_equal(points(design(CUBE, size, method="sobol", seed=7)), expected)


def test_a_grid_includes_its_ends():
    found = points(design({"a": (1, 3), "b": (0, 10)}, 9, method="grid"))
    assert found.tolist() == [[a, b] for a in (1, 2, 3) for b in (0, 5, 10)]


@given(
    st.sampled_from(["lhs", "sobol", "random", "grid"]), st.integers(0, 999), st.integers(1, 999)
)
def test_a_chunk_does_not_depend_on_its_limits(method, start, length):
    made = design(CUBE, 1000, method=method)
    rows = slice(start, start + length)
    np.testing.assert_array_equal(points(made.chunk(rows.start, rows.stop)), points(made)[rows])


def test_a_huge_design_takes_no_room():
    made = {"c": 5.0, "d": 1.0} | design(CUBE, 10**9) | {"b": 2.0}
    assert len(pickle.dumps(made)) < 1000
    assert (list(made), made["b"], made["d"]) == (["a", "b", "c", "d"], 2.0, 1.0)
    assert list(made.chunk(10**9 - 4, 10**9)) == ["a", "c"]


@pytest.mark.parametrize(
    ("ranges", "members", "options", "message"),
    [
        (CUBE, 0, {}, "whole number from 1"),
        (CUBE, 2.5, {}, "whole number from 1"),
        (CUBE, 30, {"method": "grid"}, "nearest is 27"),
        (CUBE, 8, {"method": "sobel"}, "Did you mean sobol"),
        (CUBE, 8, {"seed": -1}, "seed"),
        ({}, 8, {}, "at least one range"),
        ({"a": (2, 1)}, 8, {}, "low to high"),
        ({"a": (0, np.nan)}, 8, {}, "finite"),
        ({"a": "12"}, 8, {}, r"\(low, high\)"),
    ],
)
def test_bad_input(ranges, members, options, message):
    with pytest.raises(InputError, match=message):
        design(ranges, members, **options)
