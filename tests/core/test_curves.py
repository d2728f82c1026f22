import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from hivjax import InputError, Logistic, Ramp, Step, Table


@given(st.floats(-5, 15))
def test_curves_match_numpy(t):
    knots, values = [0.0, 1.0, 4.0, 10.0], [2.0, 5.0, -1.0, 3.0]
    assert Table(knots, values)(t) == pytest.approx(np.interp(t, knots, values))
    assert Table([3.0], [7.0])(t) == 7
    assert Ramp(2, 6, 1, 9)(t) == pytest.approx(np.interp(t, [1, 9], [2, 6]))
    assert Logistic(2, 6, 5, 0.7)(t) == pytest.approx(2 + 4 * expit(0.7 * (t - 5)))


def test_a_step_takes_effect_on_its_date():
    assert Step(1, 3, 2000)(np.array([1999.999, 2000, 2000.001])).tolist() == [1, 3, 3]


def test_a_curve_is_differentiable_in_its_fields():
    assert jax.grad(lambda after: Ramp(0, after, 0, 4)(1.0))(2.0) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ramp(0, 1, 5, 5), "end after it starts"),
        (lambda: Table([0, 1], [1]), "one value for each time"),
        (lambda: Table([1, 0], [1, 2]), "must increase"),
        (lambda: Step("high", 1, 2), "must be a number"),
    ],
)
def test_bad_curves(make, message):
    with pytest.raises(InputError, match=message):
        make()
