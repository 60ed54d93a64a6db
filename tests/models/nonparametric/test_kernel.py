"""Kernel bridges against their n-by-n closed forms, and what cross-fitting promises."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist
from support import TWO_PAIRS, assert_jacobians, on_few_units

import pcireg as pci
from pcireg.models.nonparametric.ridge import held_out_loss, own_parts

F = "y ~ a + x | w | z"
FIXED = {"bandwidth": 2.0, "penalty": 0.3, "critic_penalty": 2.0, "ranks": False}
on_thin_doses = pytest.mark.filterwarnings("ignore:Little overlap")
QUICK = {**FIXED, "landmarks": 20}


def matern(column, bandwidth, at=None):
    column = np.asarray(column, float)[:, None]
    left = column if at is None else np.full_like(column, at)
    d = np.sqrt(3) * cdist(left, column) / (bandwidth * np.median(pdist(column)))
    return (1 + d) * np.exp(-d)


def standard(data, names):
    return ((data[names] - data[names].mean()) / data[names].std(ddof=0)).to_numpy()


def prior(data, names, bandwidth, penalty, trend):
    """The kernel over its penalty, with the lightly penalised trend and a free constant."""
    product = np.prod([matern(data[name], bandwidth) for name in names], axis=0)
    return product / penalty + standard(data, trend) @ standard(data, trend).T / 0.1 + 1e6


def smoother(covariance):
    return np.linalg.solve(covariance + np.eye(len(covariance)), covariance)


@pytest.fixture(scope="module")
def doses():
    data = pci.datasets.nonlinear(150, 1).data
    return data.assign(a=data["z"] + 2 * np.sin(np.arange(150)))


@pytest.mark.parametrize("method", ["two_stage", "moment"])
@on_few_units
@on_thin_doses
def test_with_every_row_a_landmark_the_curve_is_the_closed_form(doses, method):
    n, y = len(doses), doses["y"].to_numpy()
    res = pci.kernel(F, doses, method=method, landmarks=n, **FIXED).fit()
    k_w, k_a, k_x = (matern(doses[name], 2.0) for name in "wax")
    line = np.column_stack([np.ones(n), standard(doses, ["x"])])
    if method == "two_stage":
        embedded = smoother(prior(doses, "zax", 1.5, 2.0, list("zax"))) @ k_w
        columns, weight = np.hstack([line, embedded * k_a * k_x]), np.eye(n)
    else:
        critic = np.prod([matern(doses[name], 1.5) for name in "zax"], axis=0)
        critic += 1 + standard(doses, list("zax")) @ standard(doses, list("zax")).T
        columns, weight = np.hstack([line, k_w * k_a * k_x]), critic / n
    ridge = np.diag([0, 0.1, *np.zeros(n)])
    ridge[2:, 2:] = 0.3 * k_w * k_a * k_x
    b = np.linalg.solve(columns.T @ weight @ columns + ridge, columns.T @ weight @ y)
    curve = [np.mean(np.hstack([line, k_w * matern(doses["a"], 2, a) * k_x]) @ b) for a in (-1, 1)]
    np.testing.assert_allclose(res.potential_outcomes([-1, 1])["estimate"], curve, atol=1e-5)


@on_few_units
def test_minimax_is_the_cross_fitted_score_of_the_closed_forms(monkeypatch):
    data = pci.datasets.nonlinear(160, 2).data
    n, y, a, fold = len(data), data["y"].to_numpy(), data["a"].to_numpy(), np.arange(160) % 2
    monkeypatch.setattr("pcireg.models.nonparametric.base.draw_folds", lambda *_: fold)
    res = pci.kernel(F, data, folds=2, landmarks=n, **FIXED).fit()

    def bridge(own, other, arm, right):
        """Minimise g' (K^-1 + diag(arm))^-1 g + h' K^-1 h, where g = right - arm * h."""
        critic = prior(data, other + "x", 1.5, 2.0, [other, "x"])
        weight = np.linalg.solve(np.eye(n) + critic * arm, critic)
        covariance = prior(data, own + "x", 2.0, 0.3, [own, "x"])
        pull = covariance @ (arm[:, None] * weight)
        return np.linalg.solve(np.eye(n) + pull * arm, pull @ right)

    scores, through_h = np.zeros((2, n))
    for level in (0, 1):
        sign, own, unbalanced = 2 * level - 1, 1.0 * (a == level), np.zeros(n)
        for k in (0, 1):
            arm = own * (fold != k)
            h, q = bridge("w", "z", arm, arm * y), bridge("z", "w", arm, 1.0 * (fold != k))
            scores += sign * (fold == k) * (h + own * q * (y - h))
            unbalanced += (fold == k) * (1 - own * q)
        smooth = bridge("w", "z", own, np.diag(own))
        through_h += sign * (unbalanced @ smooth) * (y - smooth @ y)
    assert res.ate == pytest.approx(scores.mean(), rel=1e-3)
    expected = scores - scores.mean() + through_h - through_h.mean()
    np.testing.assert_allclose(res.influence, expected, atol=3e-3)
    assert expected.std() < res.ate_se * n**0.5 < 1.2 * expected.std()  # the allowance for bias
    older = res.effect(by=data["x"] > 0)
    assert older.estimate[True] == pytest.approx(scores[data["x"] > 0].mean(), rel=1e-3)
    assert_jacobians(pci.kernel(F, data, **FIXED, landmarks=3).fit())


@on_few_units
def test_a_rows_bridge_never_sees_its_own_cluster():
    data = pci.datasets.nonlinear(400, 3).data.assign(site=np.arange(400) % 20)
    first = (data["site"] == 0).to_numpy()

    def h(frame):
        res = pci.kernel(F, frame, **QUICK).fit("cluster", {"groups": "site"})
        return res.model._fit.stack.score.h

    moved = abs(h(data.assign(y=data["y"] + 50 * first)) - h(data)).max(axis=1)
    assert moved[first].max() < 1e-8
    assert np.mean(moved > 0.01) == pytest.approx(0.8, abs=0.01)


def test_att_and_atc_match_the_effect_in_each_group():
    sim = pci.datasets.nonlinear(6000, 4, model="skewed")
    res = pci.kernel(F, sim.data, landmarks=40).fit()
    effects, a = 1 + (sim.data["x"] + sim.unobserved["u"]) / 2, sim.data["a"]
    att, atc = res.effect("att"), res.effect("atc")
    assert abs(att.estimate - effects[a == 1].mean()) < 3 * att.se < 0.2
    assert abs(atc.estimate - effects[a == 0].mean()) < 3 * atc.se < 0.2
    assert res.ate == pytest.approx(a.mean() * att.estimate + (1 - a.mean()) * atc.estimate)


@on_few_units
def test_repeats_steady_the_estimate():
    data = pci.datasets.nonlinear(300, 5).data

    def spread(repeats):
        fits = [pci.kernel(F, data, seed=s, repeats=repeats, **QUICK).fit() for s in range(12)]
        assert ("Between splits" in str(fits[0].summary())) == (repeats > 1)
        return np.std([res.ate for res in fits])

    assert spread(8) < 0.7 * spread(1)


@on_thin_doses
def test_demand_beats_a_line_and_bands_widen_where_prices_are_rare():
    sim = pci.datasets.demand(1000, 6)
    truth = sim.truth["curve"]
    res = pci.kernel(sim.formula, sim.data).fit()
    curve, line = (
        fit.potential_outcomes(truth.index) for fit in (res, pci.ols2s(sim.formula, sim.data).fit())
    )
    assert ((curve["estimate"] - truth) ** 2).mean() < ((line["estimate"] - truth) ** 2).mean() / 3
    assert curve["se"].iloc[0] > 2 * curve["se"].iloc[-1]
    assert "smoothing" in str(curve)


@on_few_units
def test_the_allowance_for_bias_is_in_every_error(doses):
    res = pci.kernel(F, doses, **QUICK).fit()
    assert res.effect().se == pytest.approx(res.ate_se)
    assert res.ate_se > 1.001 * np.sqrt(np.mean(res.influence**2) / len(doses))


def test_what_is_given_shows_in_the_summary_and_changes_the_fit():
    data = pci.datasets.nonlinear(400, 7).data
    plain = pci.kernel(F, data, landmarks=20).fit()
    for option, shown in [
        ({"bandwidth": {"z": 0.7}}, "z 0.7 (given)"),
        ({"bandwidth": {"critic": 0.7}}, "bandwidth 0.7 (given)"),
        ({"penalty": {"q": 7}}, "penalty 7 (given)"),
        ({"critic_penalty": {"h": 7}}, "penalty 7 (given)"),
    ]:
        res = pci.kernel(F, data, landmarks=20, **option).fit()
        assert " ".join(str(res.summary()).split()).count(shown) >= 1
        assert abs(res.ate - plain.ate) > 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repeats": 2}, "cross-fitting"),
        ({"bandwidth": {"z": 1}}, "not 'z'"),
        ({"penalty": {"q": 1}}, "not 'q'"),
        ({"penalty": 0}, "positive"),
        ({"landmarks": 151}, "cannot exceed"),
    ],
)
def test_options_that_would_do_nothing_are_refused(doses, options, message):
    with pytest.raises(pci.PCIError, match=message):
        pci.kernel(F, doses, **options).fit()


def test_three_levels_have_no_minimax_att():
    data = pci.datasets.nonlinear(600, 8).data
    data["a"] = pd.Categorical(data["a"] * (1 + data.index % 2))
    with pytest.raises(pci.IdentificationError, match="two levels"):
        pci.kernel(F, data, **QUICK).fit().effect("att")


@on_few_units
def test_support_with_every_covariate(rhc):
    res, linear = pci.kernel(TWO_PAIRS, rhc, progress=False).fit(), -1.993141
    assert abs(res.ate - linear) < 3 * res.ate_se < 2
    assert "barely related" in str(res.summary())


def test_the_tuning_loss_has_no_product_of_a_row_with_itself():
    rng = np.random.default_rng(0)
    judge, critic = rng.normal(size=(3, 3)), rng.normal(size=(20, 3))
    residuals, weights = rng.normal(size=20), rng.uniform(0.5, 2, 20)
    shares = critic * (weights * residuals)[:, None]
    sums = np.column_stack([np.zeros(3), shares.sum(axis=0)])
    total = held_out_loss(judge, sums, np.zeros((1, 1)))[0]
    pairs = shares @ judge.T @ judge @ shares.T
    noise = own_parts(judge, critic, weights) @ residuals**2
    assert total - noise == pytest.approx(pairs[~np.eye(20, dtype=bool)].sum())
