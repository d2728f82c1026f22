import numpy as np
import pytest
from SALib.analyze import sobol as salib
from scipy import stats

import hivjax
from hivjax import Compartment, Flow, InputError, Model, Parameter, SolveError
from hivjax.analysis.prcc import prcc, significance
from hivjax.analysis.sobol import radial_design, sobol_indices

PI = (-np.pi, np.pi)


@pytest.fixture(scope="module")
def ishigami():
    x = radial_design({"x1": PI, "x2": PI, "x3": PI}, 2**14, seed=0)
    return np.sin(x["x1"]) + 7 * np.sin(x["x2"]) ** 2 + 0.1 * x["x3"] ** 4 * np.sin(x["x1"])


def test_sobol_indices_match_the_ishigami_function(ishigami):
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    found = sobol_indices(ishigami)
    for (value, lower, upper), parts in zip(found, ([v1, v2, 0], [v1 + v13, v2, v13]), strict=True):
        exact = np.array(parts) / (v1 + v2 + v13)
        np.testing.assert_allclose(value, exact, atol=0.005)
        assert np.all((lower < exact) & (exact < upper))


def test_sobol_indices_match_salib_on_the_same_samples(ishigami):
    problem = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [PI] * 3}
    theirs = salib.analyze(problem, ishigami.ravel(), calc_second_order=False, seed=1)
    for ours, key in zip(sobol_indices(ishigami), ("S1", "ST"), strict=True):
        np.testing.assert_allclose(ours[0], theirs[key], atol=1e-12)
        np.testing.assert_allclose((ours[2] - ours[1]) / 2, theirs[f"{key}_conf"], rtol=0.3)


def noisy_sample(random, size):
    x = random.random((size, 4))
    return x, np.exp(2 * x[:, :1]) - 2 * x[:, 1:2] + x[:, 2:3] ** 3 + random.normal(
        0, 0.7, (size, 1)
    )


def test_prcc_matches_a_regression_for_each_parameter():
    x, y = noisy_sample(np.random.default_rng(0), 150)
    found, ranks = prcc(x, y), stats.rankdata(np.hstack([x, y]), axis=0)
    for j in range(4):
        others = np.column_stack([np.ones(150), np.delete(ranks[:, :4], j, axis=1)])
        pair = ranks[:, [j, 4]]
        r = stats.pearsonr(*(pair - others @ np.linalg.lstsq(others, pair)[0]).T).statistic
        assert found.value[j, 0] == pytest.approx(r, abs=1e-12)
        assert found.p_value[j, 0] == pytest.approx(stats.f.sf(145 * r**2 / (1 - r**2), 1, 145))
    assert [significance(p) for p in (1e-4, 0.005, 0.03, 0.07, 0.2)] == [
        "****",
        "***",
        "**",
        "*",
        "",
    ]


def test_prcc_intervals_cover_the_large_sample_value():
    random = np.random.default_rng(1)
    truth = prcc(*noisy_sample(random, 200_000)).value
    trials = [prcc(*noisy_sample(random, 150)) for _ in range(400)]
    covered = np.mean([(t.lower < truth) & (truth < t.upper) for t in trials], axis=0)
    assert np.all((covered > 0.91) & (covered < 0.99))


def test_prcc_is_zero_where_another_parameter_explains_everything():
    x = np.random.default_rng(0).random((50, 3))
    np.testing.assert_allclose(prcc(x, x[:, :1] ** 3).value[:, 0], [1, 0, 0], atol=1e-9)


# I grows as exp((beta - gamma) t) and R = beta / gamma. Above `limit`, the flows are not numbers.
LINEAR = Model(
    name="linear",
    compartments=[Compartment("S", ""), Compartment("I", "", infected=True)],
    parameters=[
        Parameter(name, value, "", "")
        for name, value in (("beta", 0.3), ("gamma", 0.1), ("idle", 1.0), ("limit", 9.0))
    ],
    flows=lambda y, p: [
        Flow(None, "I", p.beta * y.I * (1 + 0 * (p.limit - p.beta) ** 0.5), infection=True),
        Flow("I", None, p.gamma * y.I),
    ],
    initial={"S": 100.0, "I": 1.0},
)
RANGES = {"beta": (0.2, 0.4), "gamma": (0.05, 0.15), "idle": (0.5, 1.5)}


def by_method(result, method):
    return result.indices[result.indices.method == method].set_index("parameter")


def test_elasticities_match_closed_forms():
    assert list(hivjax.elasticities(LINEAR)) == pytest.approx([1, -1, 0, 0])
    grown = hivjax.elasticities(LINEAR, output="I", times=[0, 10])
    assert list(grown) == pytest.approx([3, -1, 0, 0], abs=1e-6)


def test_a_curve_is_scaled_as_a_whole():
    beta = hivjax.Step(0.3, 0.1, at=4)
    found = hivjax.elasticities(LINEAR, {"beta": beta}, output="I", times=[0, 10])
    assert found["beta"] == pytest.approx(0.3 * 4 + 0.1 * 6, abs=1e-5)
    with pytest.raises(InputError, match="beta changes with time"):
        hivjax.elasticities(LINEAR, {"beta": beta})


def test_elasticities_of_r_match_finite_differences():
    model = hivjax.model("ale")
    found = hivjax.elasticities(model)
    for p in model.parameters:
        up, down = (
            hivjax.reproduction_number(model, {p.name: p.default * f}) for f in (1.0001, 1 / 1.0001)
        )
        assert found[p.name] == pytest.approx(np.log(up / down) / (2 * np.log(1.0001)), abs=1e-6)


def test_all_three_methods_on_a_product_of_two_factors():
    result = hivjax.sensitivity(LINEAR, RANGES, output="I", times=np.arange(11), samples=4096)
    # I = exp(10 beta) exp(-10 gamma), and each factor's squared variation is (w/2) coth(w/2) - 1.
    a, b = (w / 2 / np.tanh(w / 2) - 1 for w in (2.0, 1.0))
    whole = a + b + a * b
    first, total = (by_method(result, f"sobol_{kind}").value for kind in ("first", "total"))
    assert list(first) == pytest.approx([a / whole, b / whole, 0], abs=0.005)
    assert list(total) == pytest.approx([1 - b / whole, 1 - a / whole, 0], abs=0.005)
    beta = by_method(result, "elasticity").loc["beta"]
    assert [beta.lower, beta.value, beta.upper] == pytest.approx([2.05, 3, 3.95], abs=0.03)
    assert sorted(set(result.prcc.time)) == list(range(1, 11))
    assert list(np.sign(by_method(result, "prcc").value[:2])) == [1, -1]
    assert not result.warnings


@pytest.mark.parametrize("output", ["R", "I"])
def test_failed_members_are_counted_and_left_out(output):
    result = hivjax.sensitivity(
        LINEAR, RANGES, {"limit": 0.38}, output=output, times=np.arange(11), samples=200,
        methods=["prcc", "sobol"],
    )  # fmt: skip
    assert "20 of 200 members failed" in result.warnings[0]
    assert result.members.output.isna().sum() == 20
    assert np.isfinite(result.indices[["value", "lower", "upper"]].to_numpy()).all()
    with pytest.raises(SolveError, match="200 of 200 members failed"):
        hivjax.sensitivity(LINEAR, RANGES, {"limit": 0.1}, samples=200)


def test_a_constant_output_is_a_message():
    with pytest.raises(InputError, match="R is constant: it is 3 in all 1,024 members"):
        hivjax.sensitivity(LINEAR, {"idle": (0, 1)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {"betta": (0, 1)}}, "Did you mean beta"),
        ({"vary": {"beta": (1, 1)}}, "cannot vary"),
        ({"vary": {"beta": (-1, 1)}}, "at least 0"),
        ({"output": "Z"}, "Unknown output"),
        ({"output": "I"}, "Say when"),
        ({"samples": 5}, "samples must be"),
        ({"methods": ["morris"]}, "Unknown method"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(InputError, match=message):
        hivjax.sensitivity(LINEAR, **({"vary": RANGES} | options))
