"""Plans of treatment: against the authors' program, plain regressions and known truths."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from support import DATA, assert_jacobians, on_few_units

import pcireg as pci

EXPECTED = json.loads((DATA / "extensions" / "expected.json").read_text())["longitudinal"]
Q = ["y ~ a0 + x0 | w0 | z0", "y ~ a1 + a0 + x0 + x1 | w0 + w1 | z0 + z1"]
H = [Q[0], "y ~ a1 + a0 + a0:a1 + x0 + x1 | w0 + w1 | z0 + z1"]
METHODS = {
    "outcome": (H, {}),
    "weighting": (Q, {"method": "weighting"}),
    "dr": (H, {"method": "doubly_robust", "treatment_formulas": Q}),
}


@pytest.fixture(scope="module")
def sample():
    return pd.read_csv(DATA / "extensions" / "longitudinal.csv")


@pytest.fixture(scope="module")
def three():
    return pci.datasets.longitudinal(20000, seed=0, times=3)


def model(data, method, **more):
    formulas, options = METHODS[method]
    return pci.longitudinal(formulas, data, **options | more)


@pytest.mark.parametrize("method", METHODS)
def test_the_authors_program(sample, method):
    res, values = model(sample, method, msm="I(a0 + a1)").fit(), EXPECTED["values"][method]
    names = ["Intercept", "I(a0 + a1)"]
    np.testing.assert_allclose(res.params[names], values["estimate"], rtol=EXPECTED["rtol"])
    np.testing.assert_allclose(res.bse[names], values["se"], rtol=EXPECTED["rtol"])
    assert (res.ate, res.ate_se) == pytest.approx((2 * res.params.iloc[-2], 2 * res.bse.iloc[-2]))


@pytest.mark.parametrize(
    ("method", "constructor"),
    [
        ("outcome", pci.ols2s),
        ("weighting", pci.treatment_bridge),
        ("doubly_robust", pci.doubly_robust),
    ],
)
def test_one_time_is_the_estimator_for_one_treatment(sample, method, constructor):
    formula = "y ~ a0 * x0 | w0 | z0"
    ours, theirs = pci.longitudinal([formula], sample, method=method), constructor(formula, sample)
    for cov_type in ("HC0", "HC3")[: 1 + (method != "weighting")]:
        one, other = ours.fit(cov_type), theirs.fit(cov_type)
        assert (one.ate, one.ate_se) == pytest.approx((other.ate, other.ate_se), rel=1e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "weighting", "msm": "a0 + a1 + a2"}, {"method": "doubly_robust", "penalty": 3}],
)
@on_few_units
def test_jacobians_at_three_times(three, options):
    data = three.data.head(1500).assign(weight=lambda d: 1 + d.index % 3)
    formulas, plans = (
        three.truth["treatment_formulas"],
        [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 1)],
    )
    model = pci.longitudinal(formulas, data, weights="weight", plans=plans, **options)
    with pci.errors.silenced():  # these short histories are wrong for h, and it says so
        assert_jacobians(model.fit("HC0"))


@pytest.mark.parametrize("method", ["outcome", "weighting", "doubly_robust"])
@on_few_units
def test_the_truth_at_three_times(three, method):
    short = three.truth["treatment_formulas"]
    options = {"treatment_formulas": short} if method == "doubly_robust" else {}
    formulas = short if method == "weighting" else three.formula
    means = pci.longitudinal(formulas, three.data, method=method, **options).fit()
    means = means.potential_outcomes()
    assert means.index.tolist() == list(three.truth["means"])
    assert (abs(means["estimate"] - list(three.truth["means"].values())) < 3.5 * means["se"]).all()
    assert means["se"].max() < 0.1


def test_either_set_of_bridges_suffices():
    sim = pci.datasets.longitudinal(20000, seed=0)
    wrong = [Q[0], "y ~ a1 + a0 + x0 | w0 | z0"]

    def distance(formulas, method, **options):
        res = pci.longitudinal(formulas, sim.data, method=method, **options).fit()
        return abs(res.ate - sim.ate) / res.ate_se

    assert min(distance(wrong, "outcome"), distance(wrong, "weighting")) > 5
    assert distance(wrong, "doubly_robust", treatment_formulas=Q) < 3
    assert distance(Q, "doubly_robust", treatment_formulas=wrong) < 3


def by_hand(data, plan):
    """Two regressions, for the formulas in `test_doses`."""

    def columns(rows, *names):
        return np.column_stack([np.ones(len(rows)), *(rows.eval(name) for name in names)])

    def bridge(outcome, shared, w, z, **fixed):
        k = np.linalg.qr(columns(data, *shared, *z))[0]
        slopes = np.linalg.lstsq(k.T @ columns(data, *shared, *w), k.T @ outcome, rcond=None)[0]
        return columns(data.assign(**fixed), *shared, *w) @ slopes

    shared = ["a0", "a1", "a1 ** 2", "a0 * a1", "x0", "x1"]
    later = bridge(data["y"], shared, ["w0", "w1"], ["z0", "z1", "z1 ** 2"], a1=plan[1])
    return bridge(later, ["a0", "x0"], ["w0"], ["z0", "z0 ** 2"], a0=plan[0]).mean()


def test_doses_with_spare_proxies_and_plans_named_later(sample):
    data = sample.assign(a0=sample["a0"] + sample["z0"] ** 3 / 9, a1=sample["a1"] * sample["x1"])
    formulas = [f"{H[0]} + I(z0 ** 2)", H[1].replace("a0:a1", "a0:a1 + I(a1**2)") + " + I(z1 ** 2)"]
    with pytest.raises(pci.PCIError, match=r"plans=\[\(0, 0\), \(1, 1\)\]"):
        pci.longitudinal(formulas, data)
    res = pci.longitudinal(formulas, data, plans=[(1, 2), (0, 0)]).fit()
    assert res.ate == pytest.approx(by_hand(data, (1, 2)) - by_hand(data, (0, 0)))
    assert res.jtest().df == 2 and np.isfinite(res.jtest().pvalue)
    others = [(0.5, 0), (0.5, 1.5)]
    later, at_once = (
        res.effect(contrast=others),
        pci.longitudinal(formulas, data, plans=others).fit(),
    )
    assert (later.estimate, later.se) == pytest.approx((at_once.ate, at_once.ate_se))
    with pytest.warns(pci.ExtrapolationWarning):
        res.potential_outcomes([(0, 50)])


def test_three_levels_and_words(sample):
    words = np.array(["none", "low", "high"])
    levels = pd.Categorical(words[sample["a1"] * (1 + sample.index % 2)], words)
    res = pci.longitudinal(Q, sample.assign(a1=levels), msm="a0 + a1").fit()
    assert res.params.index[-3:].tolist() == ["a1[T.low]", "a1[T.high]", "ATE"]
    effect = res.effect(contrast=[(0, "none"), (0, "low")])
    assert effect.estimate == pytest.approx(res.params["a1[T.low]"])
    booleans = model(sample.astype({"a0": bool, "a1": bool}), "outcome", msm="I(a0 + a1)").fit()
    assert booleans.params.iloc[-2] == pytest.approx(EXPECTED["values"]["outcome"]["estimate"][1])


def test_contrasts_and_ratios_follow_from_the_means(sample):
    res = model(sample, "dr").fit("cluster", {"groups": sample.index // 5})
    test, effect = res.t_test("E[y(1, 0)] = E[y(0, 1)]"), res.effect(contrast=[(0, 1), (1, 0)])
    assert (effect.estimate, effect.se) == pytest.approx((test.effect.item(), test.sd.item()))
    ends = ["E[y(1, 1)]", "E[y(0, 0)]"]
    slopes, ratio = np.array([1, -1]) / res.params[ends], res.effect(scale="ratio")
    assert ratio.se / ratio.estimate == pytest.approx(
        np.sqrt(slopes @ res.cov_params().loc[ends, ends] @ slopes)
    )
    plain = model(sample, "dr").fit()
    assert np.sqrt((plain.influence**2).sum()) / len(sample) == pytest.approx(plain.ate_se)
    assert plain.weights[sample["a1"] == 1].sum() == pytest.approx(2 * len(sample))


@pytest.mark.parametrize(("method", "penalty"), [*product(METHODS, [None]), ("dr", "auto")])
@on_few_units
def test_the_jackknife_is_near_refitting(sample, method, penalty):
    groups = sample.index % 10
    res = model(sample, method, penalty=penalty).fit("jackknife", {"groups": groups})
    refits = [model(sample[groups != g], method, penalty=penalty).fit("HC0").ate for g in range(10)]
    expected = np.sqrt(9 * np.mean((np.array(refits) - res.ate) ** 2))
    assert res.ate_se == pytest.approx(expected, rel=0.03)


def test_a_penalty_solves_what_has_no_root(sample):
    apart = sample.assign(x1=sample["x1"] + 10 * sample["a1"])  # the arms no longer overlap
    with pytest.raises(pci.ConvergenceError, match='bridge at a1.*penalty="auto"'):
        model(apart, "dr").fit()
    with pytest.warns(pci.ExtrapolationWarning, match="SDs in x1 at a1"):
        res = model(apart, "dr", penalty="auto").fit()
    assert res.cov_type == "jackknife"
    assert abs(res.ate - model(apart, "outcome").fit().ate) < 2 * res.ate_se
    with pytest.warns(pci.ShortIntervalWarning, match='imbalance.*method="doubly_robust"'):
        model(sample, "weighting", penalty=50).fit()


def test_plans_that_few_follow(sample):
    stopped = (sample["a0"] == 1) & (sample["a1"] == 0)
    data = sample[~stopped | (stopped.cumsum() <= 5)]
    with pytest.warns(pci.ExtrapolationWarning, match=r"5 follow \(1, 0\)"):
        assert "Who follows each plan" in str(pci.longitudinal(Q, data).fit().summary())
    res = pci.longitudinal(Q, data, plans=[(0, 0), (0, 1), (1, 1)]).fit()
    with pytest.warns(pci.ExtrapolationWarning):
        res.effect(contrast=[(0, 0), (1, 0)])
    with pytest.raises(pci.PCIError, match="plans="):
        pci.longitudinal(
            [Q[0], "y ~ a1 + x1 | w1 | z1"], sample[~stopped], method="weighting"
        ).fit()


def test_a_term_that_the_earlier_bridge_cannot_carry(sample):
    later = Q[1].replace("x1", "x1 + a1:a0:x0")
    with pytest.warns(pci.PCIWarning, match="'a1:a0:x0'.*formula at a0"):
        pci.longitudinal([Q[0], later], sample).fit()
    pci.longitudinal([Q[0].replace("x0", "x0 + a0:x0"), later], sample).fit()
    pci.longitudinal([Q[0], Q[1].replace("+ a0", "+ I(2 * a0 + a1)")], sample).fit()


def test_dropout_and_weak_proxies_are_named(sample):
    lost = pci.longitudinal(Q, sample.assign(w1=sample["w1"].mask(sample.index < 40))).fit()
    assert lost.nobs == 1460 and "dropout" in str(lost.summary())
    with pytest.warns(pci.WeakProxyWarning, match="proxies at a1:"):
        pci.longitudinal(Q, sample.assign(z1=np.sin(sample.index))).fit("jackknife")


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        (Q[0], {}, "must be a list"),
        (Q[::-1], {}, "later treatment 'a0'"),
        (["y ~ a0 + x0 | w0 | z0 + I(z0 * a1)", Q[1]], {}, "later treatment 'a1'"),
        ([Q[0], "y ~ a0 + a1 | w1 | z1"], {}, "each time has its own"),
        ([Q[0], "x1 ~ a1 + a0 | w1 | z1"], {}, "one final outcome"),
        ([Q[0], "y ~ a1 + a0 | z0 | z1"], {}, "'z0' must play the same role"),
        ([Q[0], "y ~ a1 + a0 | w0 + w1 | z1"], {}, "at least as many Z"),
        ([Q[0], "y ~ x1 + a0 | w1 | z1"], {"method": "weighting"}, "two values"),
        (["absent"] * 30, {}, "1,073,741,824 plans"),
        (Q, {"plans": [(0, 0), (1, 2)]}, "not a level of 'a1'"),
        (Q, {"plans": [(0, 0), (1,)]}, "a value for 'a0', 'a1'"),
        (Q, {"msm": "a0 + x0"}, "no column 'x0'"),
        (Q, {"msm": "center(a0)"}, "fixed function"),
        (Q, {"msm": "a0 + a1", "plans": [(0, 0), (1, 1)]}, "do not determine"),
        (Q, {"penalty": "auto"}, "has none"),
        (Q, {"treatment_formulas": Q}, "is for method"),
        (Q, {"method": "doubly_robust", "treatment_formulas": Q[::-1]}, "each time has its own"),
    ],
)
def test_refusals(sample, formulas, options, message):
    with pytest.raises(pci.PCIError, match=message):
        pci.longitudinal(formulas, sample, **options)


@pytest.mark.filterwarnings("error")
def test_coefficients_that_plans_share_are_tested_once(sample):
    res = pci.longitudinal(["y ~ a0 + x0 | w0 | z0", "y ~ a1 + a0 | w1 | z1"], sample).fit()
    table = res.wald_test_terms().table
    assert table.loc["h0.x0", "df_constraint"] == 1
    assert table.loc["h0.x0", "statistic"] == pytest.approx(res.tvalues["h0[0].x0"] ** 2)
    assert table.loc["h0.Intercept", "df_constraint"] == 2


def test_plans_need_an_order(sample):
    res = pci.longitudinal(Q, sample).fit()
    for contrast in ({(0, 0), (1, 1)}, [{0: 1, 1: 1}, (0, 0)], [{0, 1}, (0, 0)]):
        with pytest.raises(pci.PCIError, match="each a tuple"):
            res.effect(contrast=contrast)
