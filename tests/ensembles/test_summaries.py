from functools import reduce

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from hivjax.ensembles.summaries import QUANTILE_ERROR, Summary

LEVELS = np.array([0, 0.025, 0.3, 0.5, 0.975, 1])
SIZES = st.floats(1e-100, 1e100)
VALUES = st.one_of(st.just(0.0), SIZES, SIZES.map(lambda x: -x), st.floats(1, 1.01))


@given(arrays(float, st.tuples(st.integers(2, 60), st.just(3)), elements=VALUES), st.integers(1, 9))
def test_merged_chunks_agree_with_numpy(values, chunks):
    summary = reduce(Summary.merged, map(Summary.of, np.array_split(values, chunks)))
    neighbours = [
        np.abs(np.quantile(values, LEVELS, axis=0, method=m)) for m in ("lower", "higher")
    ]
    error = np.abs(summary.quantiles(LEVELS) - np.quantile(values, LEVELS, axis=0))
    assert (error <= QUANTILE_ERROR * np.maximum(*neighbours)).all()
    size = np.abs(values).max(axis=0)
    assert (np.abs(summary.mean - values.mean(axis=0)) <= 1e-13 * size).all()
    assert (np.abs(summary.variance - values.var(axis=0, ddof=1)) <= 1e-13 * size**2).all()
    np.testing.assert_array_equal([summary.lowest, summary.highest], [values.min(0), values.max(0)])


def test_variance_survives_a_large_offset():
    values = 1e9 + np.random.default_rng(0).normal(size=(1000, 1))
    summary = Summary.of(values[:300]).merged(Summary.of(values[300:]))
    np.testing.assert_allclose(summary.variance, (values - 1e9).var(ddof=1), rtol=1e-6)
