"""The sieve against the fits that it must equal, and against its published form."""

import tracemalloc
import warnings

import numpy as np
import pytest
from support import TWO_PAIRS, assert_jacobians, on_few_units

import pcireg as pci
from pcireg.models.nonparametric.inputs import Rows
from pcireg.models.nonparametric.scales import DoseScale
from pcireg.models.nonparametric.splines import Margin

F = "y ~ a + x | w | z"


def test_lines_are_two_stage_least_squares_in_each_arm():
    data = pci.datasets.nonlinear(2000, 1).data
    data["z"] = data["z"] > 0  # so that its spline is a line too
    res = pci.sieve(F, data, df=1, interaction_df=0, penalty=1e-9, ranks=False).fit()
    linear = pci.ols2s("y ~ a * x | w + a:w | z + a:z", data).fit()
    for estimand in ("ate", "att"):
        one, other = (fit.effect(estimand, by=data["x"] > 0) for fit in (res, linear))
        if estimand == "ate":
            np.testing.assert_allclose(one.estimate, other.estimate, rtol=1e-6)
            np.testing.assert_allclose(one.se, other.se, rtol=3e-3)  # three fitted of 1,000 rows
        one, other = res.effect(estimand), linear.effect(estimand)
        np.testing.assert_allclose([one.estimate, one.se], [other.estimate, other.se], rtol=3e-3)
    np.testing.assert_allclose(res.predict(), linear.predict(), atol=1e-5)
    assert_jacobians(res)


def test_the_estimate_is_the_smallest_bridge_debiased_by_its_representer():
    data = pci.datasets.nonlinear(1500, 2, model="redundant").data
    data["z"], penalty, means = 1.0 * (data["z"] > 0), 0.05, []
    for level in (0, 1):
        arm = data[data["a"] == level].assign(one=1.0)
        psi, phi, y = arm[["one", "x", "w1", "w2"]].values, arm[["one", "x", "z"]].values, arm["y"]
        m = np.append(1.0, data[["x", "w1", "w2"]].mean())
        fitted = phi @ np.linalg.lstsq(phi, psi, rcond=None)[0]
        given = psi[:, :2]
        due_to_w = psi - given @ np.linalg.lstsq(given, psi, rcond=None)[0]
        inverse = np.linalg.inv(fitted.T @ fitted + penalty * due_to_w.T @ due_to_w)
        b = inverse @ fitted.T @ y
        spare = np.diag(phi @ np.linalg.pinv(phi) - fitted @ inverse @ fitted.T)
        representer = (fitted - spare[:, None] * (psi - fitted)) @ inverse @ m
        means.append(m @ b + representer @ (y - psi @ b))
    options = {"df": 1, "interaction_df": 0, "penalty": penalty, "ranks": False}
    res = pci.sieve("y ~ a + x | w1 + w2 | z", data, **options).fit()
    np.testing.assert_allclose(res.potential_outcomes()["estimate"], means, rtol=1e-6)


def test_errors_hold_when_the_bridge_is_not_unique():
    formula = "y ~ a + x | w1 + w2 | z"
    study = pci.monte_carlo(
        lambda seed: pci.datasets.nonlinear(1000, seed, model="redundant"),
        {"sieve": lambda data: pci.sieve(formula, data, df=3, interaction_df=1).fit()},
        reps=100, seed=0, progress=False,
    ).loc["sieve"]  # fmt: skip
    assert abs(study["bias"]) < 3 * study["bias_mcse"]
    assert abs(study["mean_se"] - study["sd"]) < 3 * study["sd_mcse"]


def test_a_moderate_sample_is_not_given_too_stiff_a_basis():
    study = pci.monte_carlo(
        lambda seed: pci.datasets.nonlinear(1000, seed, model="skewed"),
        {"sieve": lambda data: pci.sieve(F, data).fit()},
        reps=40, seed=0, progress=False,
    ).loc["sieve"]  # fmt: skip
    assert abs(study["bias"]) < 3 * study["bias_mcse"]


@on_few_units
def test_the_jackknife_of_lines_is_that_of_two_stage_least_squares():
    data = pci.datasets.nonlinear(300, 1).data
    data["z"] = data["z"] > 0
    model = pci.sieve(F, data, df=1, interaction_df=0, penalty=1e-9, ranks=False)
    linear = pci.ols2s("y ~ a * x | w + a:w | z + a:z", data)
    for_fitting = model.fit().ate_se / linear.fit().ate_se  # the sieve scales up its residuals
    for keywords in (None, {"groups": data.index % 12}):
        ours, theirs = (one.fit("jackknife", keywords).ate_se for one in (model, linear))
        assert ours == pytest.approx(theirs * for_fitting, rel=3e-3)


def test_weak_proxies_do_not_draw_a_large_basis_to_the_regression():
    formula, gaps = pci.datasets.cui(10, 0).formula, []
    for seed in range(15):
        data = pci.datasets.cui(2000, seed).data
        with warnings.catch_warnings(action="ignore"):
            gaps.append(
                pci.sieve(formula, data, df=3).fit().ate - pci.ols2s(formula, data).fit().ate
            )
    assert abs(np.mean(gaps)) < 3 * np.std(gaps) / np.sqrt(len(gaps)) < 0.045


def test_the_basis_grows_with_the_curvature():
    data = pci.datasets.nonlinear(3000, 3).data

    def size(frame):
        return pci.sieve(F, frame).fit().model._fit.stack.bridge.coefficients.size

    assert size(data.assign(y=data["y"] + 3 * np.sin(4 * data["x"]))) > size(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"penalty": 1}, "below 1"), ({"df": 0}, "at least 1"), ({"interaction_df": 12}, "too many")],
)
def test_bad_options(options, message):
    with pytest.raises(pci.PCIError, match=message):
        pci.sieve(F, pci.datasets.nonlinear(400, 4).data, **options).fit()


@on_few_units
def test_support_with_every_covariate(rhc):
    res, linear = pci.sieve(TWO_PAIRS, rhc, progress=False).fit(), -1.993141
    assert abs(res.ate - linear) < 3 * res.ate_se < 2
    assert "no products with covariates" in str(res.summary())


def test_a_fine_spline_is_orthonormal_without_holding_it_for_all_rows():
    n, df = 200_000, 40
    dose = np.sort(np.random.default_rng(0).normal(size=n))  # so that no run is like another
    rows = Rows({"a": dose[:, None]}, np.zeros(n, int), np.zeros(n), np.ones(n))
    tracemalloc.start()
    margin = Margin("a", slice(0, 1), df, rows, DoseScale(), is_curve=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    values = margin(rows)
    assert peak < values.nbytes / 2
    np.testing.assert_allclose(values.mean(axis=1), 0, atol=1e-6)
    np.testing.assert_allclose(values @ values.T / n, np.eye(margin.width), atol=1e-3)


@on_few_units
def test_a_linear_model_seldom_gets_a_large_basis():
    fits = (pci.sieve(F, pci.datasets.linear(2000, seed).data).fit() for seed in range(30))
    assert sum("df 3;" in str(res.summary()) for res in fits) >= 20
