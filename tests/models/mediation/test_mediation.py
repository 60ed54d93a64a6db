"""Natural effects of observed mediators: outside figures, known truths and refusals."""

import json

import numpy as np
import pandas as pd
import pytest
from support import DATA, assert_jacobians

import pcireg as pci
from pcireg.formula import chunk as chunks
from studies import _pathway_models as models
from studies._pathway_models import BENT, STRAIGHT

EXPECTED = json.loads((DATA / "extensions" / "expected.json").read_text())
EFFECTS = ["NDE", "NIE", "ATE"]


@pytest.fixture(scope="module")
def sample():
    data = pd.read_csv(DATA / "extensions" / "mediation.csv")
    noise = np.random.default_rng(0).standard_normal((3, len(data)))
    more = {"z2": data["z"] + noise[0], "w2": data["w"] + noise[1], "m2": data["a"] + noise[2]}
    return data.assign(**more, site=np.arange(len(data)) % 25, wt=1 + np.arange(len(data)) % 3)


def model(data, formula=STRAIGHT, **options):
    return pci.mediation(formula, data, **{"mediator": "m"} | options)


def effects(res):
    return np.array([res.params[EFFECTS], res.bse[EFFECTS]])


def test_agrees_with_chained_linearmodels_fits(sample):
    res, expected = model(sample).fit(), EXPECTED["mediation_outcome"]["values"]
    found = {f"mean_{a}{c}": res.params[f"E[Y({a},M({c}))]"] for a in (0, 1) for c in (0, 1)}
    found |= {"nde": res.params["NDE"], "nie": res.params["NIE"]}
    assert found == pytest.approx({name: expected[name] for name in found}, rel=1e-9)
    for arm in (0, 1):
        names = [f"h1[{arm}].{name}" for name in ("Intercept", "m", "x", "w")]
        for ours, kind in ((res.params, "params"), (res.bse, "se")):
            theirs = list(expected[f"h1_arm{arm}"][kind].values())
            np.testing.assert_allclose(ours[names], theirs, rtol=1e-9)
    assert list(res.params.index[-3:]) == EFFECTS


@pytest.mark.parametrize("method", ["outcome", "weighting", "multiply_robust"])
def test_agrees_with_the_prototype(sample, method):
    entry = EXPECTED["mediation"]["values"][method.removeprefix("multiply_")]
    expected = [[entry[e][kind] for e in ("nde", "nie", "total")] for kind in ("estimate", "se")]
    np.testing.assert_allclose(effects(model(sample, method=method).fit()), expected, rtol=1e-7)


def test_the_outcome_method_has_the_total_effect_of_ols2s(sample):
    res = model(sample).fit()
    total = pci.ols2s("y ~ a * x | w + a:w | z + a:z", sample).fit()
    assert (res.ate, res.ate_se) == pytest.approx((total.ate, total.ate_se))
    np.testing.assert_allclose(*(fit.effect(by=sample["x"] > 0).conf_int() for fit in (res, total)))
    np.testing.assert_allclose(res.potential_outcomes(), res.mean_outcomes().iloc[[0, 3]])
    np.testing.assert_allclose(np.sqrt((res.influence**2).sum()) / len(sample), res.bse[EFFECTS])


def test_spare_proxies_give_two_stage_least_squares(sample):
    iv = pytest.importorskip("linearmodels.iv")
    res = model(sample, "y ~ a + x | w | z + z2").fit(weighting="one-step")
    treated, controls = sample.query("a == 1"), sample.query("a == 0")
    first = iv.IV2SLS.from_formula("y ~ 1 + m + x + [w ~ z + z2]", treated).fit()
    h1 = controls.assign(Intercept=1)[first.params.index] @ first.params
    second = iv.IV2SLS.from_formula("h1 ~ 1 + x + [w ~ z + z2]", controls.assign(h1=h1)).fit()
    mean = sample.assign(Intercept=1)[second.params.index].mean() @ second.params
    assert res.params["E[Y(1,M(0))]"] == pytest.approx(mean, rel=1e-9)
    assert res.jtest().df == 2


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + x | w | z + z2", {"treatment_formula": "y ~ a + np.abs(x) | w + w2 | z"}),
        (STRAIGHT, {"penalty": 3.0, "mediator": ["m", "m2"]}),
    ],
)
def test_jacobians(sample, formula, options):
    res = model(sample.head(600), formula, method="multiply_robust", weights="wt", **options)
    assert_jacobians(res.fit("jackknife"))


@pytest.mark.parametrize(
    ("bend", "formula", "treatment_formula"),
    [
        ((1, 1, 1), BENT, STRAIGHT),
        ((1, 1, 1), STRAIGHT, BENT),
        ((1, 1, 0), STRAIGHT, "y ~ a + x + np.abs(x) + I(m > 0) | w | z"),
    ],
    ids=["h1 and h0", "q0 and q1", "h1 and q0"],
)
def test_one_right_pair_is_enough(bend, formula, treatment_formula):
    data = models.observed(20_000, 0, bend)

    def misses(res):
        return np.abs(res.params[EFFECTS[:2]] - [1, 0.75]) / res.bse[EFFECTS[:2]]

    both = model(data, formula, method="multiply_robust", treatment_formula=treatment_formula)
    assert misses(both.fit()).max() < 3
    if formula != BENT:
        assert misses(model(data, formula).fit()).max() > 10
    if treatment_formula != BENT:
        assert misses(model(data, treatment_formula, method="weighting").fit()).max() > 10


def test_the_jackknife_is_near_refitting(sample):
    options = {"method": "multiply_robust", "penalty": 30.0, "weights": "wt"}
    sites = sample["site"] % 15
    res = model(sample, **options).fit("jackknife", {"groups": sites})
    refits = [model(sample[sites != site], **options).fit("HC0").params for site in range(15)]
    expected = np.sqrt(((pd.DataFrame(refits) - res.params) ** 2).sum() * 14 / 15)
    np.testing.assert_allclose(res.bse[EFFECTS], expected[EFFECTS], rtol=0.02)


def test_a_penalty_solves_where_there_is_no_root(sample):
    formula, data = STRAIGHT, sample.eval("m = m + 10 * a")  # the arms have no M in common
    with pytest.raises(pci.ConvergenceError, match='penalty="auto"'):
        model(data, formula, method="weighting").fit()
    with pytest.warns(pci.ExtrapolationWarning, match="SDs in m under q1"):
        fits = [
            model(data, formula, method=method, penalty="auto").fit()
            for method in ("weighting", "multiply_robust")
        ]
    np.testing.assert_allclose(*map(effects, fits), rtol=1e-9)
    assert fits[0].cov_type == "jackknife" and "Left unbalanced" in str(fits[0].summary())


def test_penalised_weighting_with_more_w_than_z(sample):
    def fitted(data):
        formula = "y ~ a + x | w + w2 | z"
        return effects(model(data, formula, method="weighting", penalty="auto").fit())

    found = fitted(sample)
    assert (np.abs(found[0] - [1, 0.75, 1.75]) < 3 * found[1]).all()
    np.testing.assert_allclose(found[1], effects(model(sample).fit())[1], rtol=0.15)
    np.testing.assert_allclose(fitted(sample.eval("y = y * 1e6")), 1e6 * found, rtol=1e-4)


def test_spellings_and_units_change_nothing(sample, monkeypatch):
    expected = effects(model(sample, method="weighting").fit())
    monkeypatch.setattr(chunks, "_CHUNK_ROWS", 400)
    moved = sample.eval("m = 1e6 + 50 * m\ny = y + 1e4\nz = -z / 1000")
    for data, formula, name in [
        (moved, STRAIGHT, "m"),
        (sample, "y ~ a * m + x | w | z", "m"),
        (sample, "y ~ m + x + A(a) + W(w) + Z(z)", ["m"]),
        (sample.rename(columns={"m": "blood pressure"}), STRAIGHT, "blood pressure"),
    ]:
        res = model(data, formula, mediator=name, method="weighting").fit()
        np.testing.assert_allclose(effects(res), expected, rtol=1e-6)
        assert res.model.formula == formula
        assert str(res.summary()).partition("Covariates:")[2].split()[0] == "x"


def test_the_mediators_terms_stay_out_of_h0(sample):
    data = sample.assign(kind=np.where(sample["m2"] > 0.5, "high", "low"))
    formula = "y ~ a + x + bs(m, df=3) + m:x | w + m:w | z + m:z"
    names = model(data, formula, mediator=["m", "kind"]).fit("jackknife").params.index
    assert [n[8:] for n in names if n.startswith("h0[1,0].")] == ["Intercept", "x", "w"]
    assert {"h1[1].kind[T.low]", "h1[1].m:w"} <= set(names) and "h1[1].m" not in names


def test_rows_without_a_mediator_are_dropped(sample):
    res = model(sample.assign(m=sample["m"].mask(sample.index < 30))).fit()
    np.testing.assert_allclose(effects(res), effects(model(sample.iloc[30:]).fit()))


def test_fiellers_limits_are_where_the_test_turns(sample):
    res = model(sample).fit("jackknife", {"groups": "site"})
    estimate, lower, upper = res.proportion_mediated(0.1).iloc[0]
    assert lower < estimate == pytest.approx(res.params["NIE"] / res.ate)
    for limit in (lower, upper):
        assert res.t_test(f"NIE = {limit} * ATE").pvalue == pytest.approx(0.1)


def test_an_unstable_proportion_says_so(sample, tmp_path):
    res = model(sample.eval("y = y - 1.9 * a")).fit()
    share = res.proportion_mediated()
    assert (share["lower"].item(), share["upper"].item()) == (-np.inf, np.inf)
    res.save(tmp_path / "fit.json")
    text = " ".join(str(pci.load(tmp_path / "fit.json").summary()).split())
    assert "is unstable" in text and "opposite signs" in text
    for limit in text.partition("values between ")[2].split()[0:3:2]:
        assert res.t_test(f"NIE = {limit} * ATE").pvalue == pytest.approx(0.05, abs=1e-3)


def test_natural_effects_on_each_scale():
    res = model(models.yes_or_no(3000, 0), mediator=["m", "dose"]).fit()
    np.testing.assert_allclose(res.natural_effects().se[EFFECTS], res.bse[EFFECTS])
    for scale in ("ratio", "odds_ratio"):
        split, total = res.natural_effects(scale), res.effect(scale=scale)
        assert (split.estimate["ATE"], split.se["ATE"]) == pytest.approx((total.estimate, total.se))
        for pair in (["NDE", "NIE"], ["Total direct", "Pure indirect"]):
            assert split.estimate[pair].prod() == pytest.approx(total.estimate)
        assert pci.compare([res, split], slim=True).to_frame().loc["NDE", "(2)"].isna().all()


def test_proxies_that_are_weak_in_one_arm(sample):
    data = sample.assign(z=sample["z"].where(sample["a"] == 0, sample["m2"]))
    with pytest.warns(pci.PCIWarning) as caught:
        model(data).fit()
    assert "Weak proxies: among the rows with a = 1" in str(caught[0].message)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (STRAIGHT, {"mediator": []}, "column's name"),
        (STRAIGHT, {"mediator": "absent"}, "absent"),
        (STRAIGHT, {"mediator": "a"}, "mediator and the treatment"),
        ("y ~ m + a | w | z", {}, "Put the treatment first"),
        (STRAIGHT, {"mediator": "y"}, "in the outcome"),
        (STRAIGHT, {"mediator": "w"}, "mediator and a proxy"),
        ("y ~ x + a | w | z", {}, "two values"),
        ("y ~ a + x - 1 | w | z", {}, "intercept"),
        ("y ~ a + I(a * m) | w | z", {}, "colon"),
        ("y ~ a + treated_only | w | z", {}, "a = 0, 'treated_only' is constant"),
        (STRAIGHT, {"mediator": "treated_only"}, "a = 0, 'treated_only' is constant"),
        (STRAIGHT, {"penalty": "auto"}, "has none"),
        (STRAIGHT, {"treatment_formula": BENT}, "multiply_robust"),
        ("y ~ a | w | z + z2", {"method": "multiply_robust"}, "treatment_formula"),
    ],
)
def test_refusals(sample, formula, options, message):
    data = sample.assign(treated_only=sample["a"] * (sample["m2"] > 1))
    with pytest.raises(pci.PCIError, match=message):
        model(data, formula, **options).fit()


def test_a_mediator_that_repeats_a_covariate(sample):
    with pytest.warns(pci.RedundantColumnWarning), pytest.raises(pci.PCIError, match="pass thr"):
        model(sample.eval("m = 2 * x"))


def test_what_has_no_meaning_is_refused(sample):
    res = model(sample).fit()
    for use in (res.diagnostics, res.predict, res.sensitivity, res.weak_proxy_conf_set):
        with pytest.raises(pci.PCIError, match="no meaning here"):
            use()
    with pytest.raises(pci.PCIError, match="subset="):
        res.cate("x")
    with pytest.raises(pci.PCIError, match="is a mediator"):
        res.effect(by=sample["m"] > 0)
    with pytest.raises(pci.PCIError, match="ATE only"):
        res.effect("att")
    with pytest.raises(pci.PCIError, match="between 0 and 1"):
        res.natural_effects("odds_ratio")
