"""Warnings of poor overlap, the doubly robust curve, and the band for a whole curve."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support import assert_jacobians, on_few_units

import pcireg as pci
from pcireg.models.nonparametric.results import simultaneous_value

F = "y ~ a + x | w | z"
KERNEL = partial(pci.kernel, landmarks=25)
both = pytest.mark.parametrize("model", [KERNEL, pci.sieve], ids=["kernel", "sieve"])


def confounded(n, treat, effect=lambda a: a):
    rng = np.random.default_rng(0)
    u, x, *noise = rng.standard_normal((5, n))
    a = treat(rng, u, x)
    columns = {"a": a, "x": x, "w": u + 0.5 * noise[0], "z": u + 0.5 * noise[1]}
    return pd.DataFrame(columns | {"y": effect(a) + u + x + 0.5 * noise[2]})


def chance(log_odds):
    return lambda rng, u, x: 1 * (rng.random(len(u)) < expit(log_odds(u, x)))


def dosed(n, dependence=0.4):
    return confounded(n, lambda rng, u, x: dependence * u + rng.normal(size=len(u)), np.sin)


@both
def test_poor_overlap_warns_under_any_errors_and_names_an_estimand_that_works(model):
    data = confounded(2000, chance(lambda u, x: -2.5 + 4 * np.minimum(x, 0.5)))
    for cov_type in ("HC0", "jackknife"):
        with pytest.warns(pci.ShortIntervalWarning, match='no covariance.*effect."att"'):
            res = model(F, data).fit(cov_type)
        att = res.effect("att")
        assert abs(att.estimate - 1) < 3 * att.se < 0.3
        assert "in doubt" not in str(att)
    assert "no covariance" in " ".join(str(res.effect()).split())
    assert "in doubt" in str(res.potential_outcomes()) and "too short" in str(
        pci.compare({"a": res})
    )
    with pytest.warns(pci.ShortIntervalWarning, match="subset="):
        res.effect("atc")


@both
def test_a_small_arm_is_sent_to_the_jackknife(model):
    data = confounded(800, lambda rng, u, x: 1 * (np.arange(len(u)) < 29))
    with pytest.warns(pci.ShortIntervalWarning, match='effective rows of 29.*fit."jackknife"'):
        plain = model(F, data).fit()
    assert np.diff(model(F, data).fit("jackknife").conf_int()) > np.diff(plain.conf_int())


@pytest.mark.parametrize("model", [pci.sieve, partial(KERNEL, method="moment")])
@on_few_units
def test_the_implied_weights_give_the_estimate(model):
    data = pci.datasets.nonlinear(500, 0).data
    res = model(F, data).fit()
    fit = res.model._fit
    weights = fit.stack.score.implied_weights(fit.design, None) * data["a"]
    expected = res.potential_outcomes()["estimate"][1]
    assert np.average(data["y"], weights=weights) == pytest.approx(expected, rel=1e-6)


@both
@on_few_units
def test_doses_warn_one_by_one(model):
    res = model(F, dosed(1500, dependence=1.0)).fit()
    assert "Little overlap" not in str(res.potential_outcomes([0.0]))
    for ask in res.potential_outcomes, res.dose_response, lambda pair: res.effect(contrast=pair):
        with pytest.warns(pci.ExtrapolationWarning, match=r"at a = 2.5 \(\d+%\):"):
            assert "Little overlap" in str(ask((0.0, 2.5)))
    with pytest.warns(pci.ExtrapolationWarning):
        legend = pci.plots.potential_outcomes(res).get_legend()
    assert [text.get_text() for text in legend.texts][1:] == ["Whole curve", "Little overlap"]


@on_few_units
def test_the_curve_survives_a_wrong_bridge_of_either_kind():
    data, doses = dosed(4000), np.array([-1.0, 0.0, 1.0])

    def errors(**options):
        curve = pci.kernel(F, data, landmarks=40, **options).fit().dose_response(doses)
        return (curve["estimate"] - np.sin(doses)).abs().max(), curve["se"].max()

    fixed = {"bandwidth": 2.0, "critic_penalty": 1.0}
    assert errors(method="two_stage", penalty=1e8, **fixed)[0] > 0.7
    for penalty in {"h": 1e8, "q": 0.1}, {"h": 0.1, "q": 1e8}:
        error, se = errors(method="minimax", penalty=penalty, **fixed)
        assert error < 3 * se < 0.4


@on_few_units
def test_the_doubly_robust_effect_of_one_more_unit():
    data = dosed(2000)
    truth = (np.sin(data["a"] + 1) - np.sin(data["a"])).mean()
    options = {"method": "minimax", "bandwidth": 2.0, "critic_penalty": 1.0, "repeats": 2}
    res = KERNEL(F, data, penalty={"h": 1e8, "q": 0.1}, **options).fit()
    assert abs(res.ate - truth) < 3 * res.ate_se < truth
    assert_jacobians(pci.kernel(F, data[:200], landmarks=3, **options).fit())


def test_the_band_lies_between_one_dose_and_independent_ones():
    assert simultaneous_value(np.ones((9, 9)), 0.05, None) == pytest.approx(1.96, abs=0.03)
    sidak = stats.norm.ppf((1 + 0.95 ** (1 / 9)) / 2)
    variances = np.diag(np.arange(1.0, 10))
    assert simultaneous_value(variances, 0.05, None) == pytest.approx(sidak, abs=0.03)
    assert simultaneous_value(np.ones((2, 2)), 0.05, 5) == pytest.approx(2.571, abs=0.08)
    res = pci.sieve(F, dosed(1000)).fit()
    curve = res.dose_response(np.linspace(-1, 1, 9), alpha=0.1)
    pointwise = res.potential_outcomes(curve.index, alpha=0.1)
    np.testing.assert_allclose(curve[pointwise.columns], pointwise)
    widths = (curve["band_upper"] - curve["estimate"]) / curve["se"]
    assert np.ptp(widths) < 1e-9 and 2 < widths.iloc[0] < stats.norm.isf(0.05 / 9)


@on_few_units
def test_a_discrete_treatment_has_no_curve():
    with pytest.raises(pci.PCIError, match="discrete"):
        pci.sieve(F, pci.datasets.nonlinear(500, 0).data).fit().dose_response()
