"""How a curve's scale, basis and bandwidth follow the data."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import skew
from support import on_few_units

import pcireg as pci
from pcireg.models.nonparametric.scales import DoseScale

F = "y ~ a | w | z"
on_thin_doses = pytest.mark.filterwarnings("ignore:Little overlap")


def dosed(n, dose, mean, noise=0.3, seed=0):
    u, own, *errors = np.random.default_rng(seed).standard_normal((5, n))
    a = dose(u, own)
    columns = {"a": a, "w": u + 0.4 * errors[0], "z": u + 0.4 * errors[1]}
    return pd.DataFrame(columns | {"y": mean(a, u) + noise * errors[2]})


def test_a_doses_scale_removes_skew_whatever_its_units():
    doses = np.random.default_rng(0).lognormal(sigma=1.2, size=2000)
    asked = np.linspace(-5, 500, 200)
    scale = DoseScale.of(doses)
    assert 0 < skew(scale(doses)) <= 0.5
    assert (np.diff(scale(asked)) > 0).all()
    np.testing.assert_allclose(DoseScale.of(7 + 3 * doses)(7 + 3 * asked), 3 * scale(asked))
    for other in np.log(doses), np.append(np.log(doses), 300), -doses, doses * (doses > 1):
        np.testing.assert_array_equal(DoseScale.of(other)(asked), asked)


@pytest.mark.parametrize("model", [pci.kernel, pci.sieve], ids=["kernel", "sieve"])
@on_few_units
def test_a_skewed_dose_is_resolved_where_its_rows_crowd(model):
    doses = np.array([0.15, 0.3, 1.0, 4.0])
    dose, mean = lambda u, own: np.exp(0.3 * u + 1.3 * own), lambda a, u: np.log(a + 0.1) + u

    def errors(ranks, seed):
        curve = model(F, dosed(2000, dose, mean, seed=seed), ranks=ranks).fit().dose_response(doses)
        return curve["estimate"] - mean(doses, 0), curve["se"]

    error, se = errors(True, 0)
    assert (error.abs() < 3 * se).all() and se.max() < 0.15
    # In one sample, chance can outweigh what the scale gains.
    logged, plain = ([errors(ranks, seed)[0] for seed in range(8)] for ranks in (True, False))
    assert np.square(logged).mean() < np.square(plain).mean()


@on_few_units
def test_the_sieve_follows_bends_in_a_doses_tails():
    data = dosed(4000, lambda u, own: 0.2 * u + own, lambda a, u: np.sin(2 * a) + u)
    doses = np.linspace(-2, 2, 9)
    curve = pci.sieve(F, data).fit().dose_response(doses)
    assert ((curve["estimate"] - np.sin(2 * doses)).abs() < 3 * curve["se"]).all()
    assert curve["se"].max() < 0.1


@on_few_units
@on_thin_doses
def test_the_sieves_limits_allow_for_the_products_that_it_shrinks():
    data = dosed(3000, lambda u, own: u + 0.6 * own, lambda a, u: a * u + u)
    curve = pci.sieve(F, data).fit().dose_response([-2.0, 0.0, 2.0])
    error = curve["estimate"].abs()
    assert (error < 3 * curve["se"]).all()
    assert curve["se"][2.0] > 2 * curve["se"][0.0]


@pytest.mark.parametrize(("dependence", "is_wide"), [(0.3, True), (1.5, False)])
@on_few_units
def test_a_doses_kernel_is_wide_only_where_held_out_rows_can_judge_it(dependence, is_wide):
    data = dosed(800, lambda u, own: dependence * u + own, lambda a, u: a + u)
    bridge = pci.kernel(F, data, landmarks=30).fit().model._fit.stack.bridge
    assert (bridge.features.bandwidths["a"] > 8 / 800**0.2) == is_wide


@on_few_units
def test_noise_does_not_flatten_a_curve_into_short_limits():
    data = dosed(600, lambda u, own: 0.3 * u + own, lambda a, u: 0 * a, noise=1.0)
    doses = [-1.0, 1.0]
    ours, line = (model(F, data).fit().effect(contrast=doses) for model in (pci.kernel, pci.ols2s))
    assert ours.se > 0.9 * line.se


@pytest.mark.parametrize("options", [{}, {"df": 1}], ids=["tuned", "line"])
@pytest.mark.parametrize(
    "dose",
    [np.exp, lambda t: np.append(t[1:], 300), lambda t: np.exp(t) * (t > 0)],
    ids=["skewed", "outlier", "heap"],
)
@on_few_units
def test_the_sieve_fits_a_line_in_an_awkward_dose(dose, options):
    data = dosed(1000, lambda u, own: dose(0.4 * u + own), lambda a, u: a + u)
    res = pci.sieve(F, data, **options).fit()
    assert abs(res.ate - 1) < 3 * res.ate_se < 0.25


@on_few_units
def test_many_covariates_leave_the_sieve_its_curve():
    data = dosed(300, lambda u, own: 0.4 * u + own, lambda a, u: a**2 + u)
    covariates = pd.DataFrame(np.random.default_rng(1).normal(size=(300, 20))).add_prefix("x")
    res = pci.sieve(f"y ~ a + {' + '.join(covariates)} | w | z", data.join(covariates)).fit()
    assert "df 1;" in str(res.summary())
    assert abs(res.ate - 1 - 2 * data["a"].mean()) < 3 * res.ate_se < 0.7


@pytest.mark.parametrize("model", [pci.kernel, pci.sieve], ids=["kernel", "sieve"])
@pytest.mark.parametrize(
    "dose", [lambda t: t / 10, lambda t: (t > 0) * (5 + t)], ids=["narrow", "gap"]
)
@on_few_units
def test_one_more_unit_warns_where_it_leaves_the_data(model, dose):
    data = dosed(1000, lambda u, own: dose(0.2 * u + own), lambda a, u: a + u)
    with pytest.warns(pci.ExtrapolationWarning, match="One more unit.*contrast="):
        res = model(F, data).fit()
    low, high = data["a"].quantile([0.3, 0.7])
    effect = res.effect(contrast=(low, high))
    assert abs(effect.estimate - (high - low)) < 3 * effect.se
