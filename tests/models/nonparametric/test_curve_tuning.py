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


def dosed(n, dose, mean, noise=0.3):
    u, own, *errors = np.random.default_rng(0).standard_normal((5, n))
    a = dose(u, own)
    columns = {"a": a, "w": u + 0.4 * errors[0], "z": u + 0.4 * errors[1]}
    return pd.DataFrame(columns | {"y": mean(a, u) + noise * errors[2]})


def test_a_doses_scale_removes_skew_whatever_its_units_or_direction():
    doses = np.random.default_rng(0).lognormal(sigma=1.2, size=2000)
    asked = np.linspace(-5, 500, 200)
    scale = DoseScale.of(doses)
    assert 0 < skew(scale(doses)) <= 0.5
    assert (np.diff(scale(asked)) > 0).all()
    np.testing.assert_allclose(DoseScale.of(7 - 3 * doses)(7 - 3 * asked), -3 * scale(asked))
    np.testing.assert_array_equal(DoseScale.of(np.log(doses))(asked), asked)


@pytest.mark.parametrize("model", [pci.kernel, pci.sieve], ids=["kernel", "sieve"])
@on_few_units
def test_a_skewed_dose_is_resolved_where_its_rows_crowd(model):
    data = dosed(2000, lambda u, own: np.exp(0.3 * u + 1.3 * own), lambda a, u: np.log(a + 0.1) + u)
    doses = np.array([0.15, 0.3, 1.0, 4.0])

    def errors(ranks):
        res = model(F, data, ranks=ranks).fit()
        assert ("Scale of dose" in str(res.summary())) == ranks
        curve = res.dose_response(doses)
        return (curve["estimate"] - np.log(doses + 0.1)).abs(), curve["se"]

    error, se = errors(True)
    assert (error < 3 * se).all() and se.max() < 0.15
    assert error.max() < errors(False)[0].max()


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
