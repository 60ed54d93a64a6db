"""Rubin's rules."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import CASES
from scipy import stats
from statsmodels.imputation.mice import MICE, MICEData
from support import DATA

import pcireg as pci

F = "y ~ a + x1 + x2 | w | z"
D = pd.read_csv(DATA / "designs" / "sample.csv")


def fits(formula=F, *arguments, **options):
    models = (pci.ols2s(formula, D.assign(z=D[f"z_imp{k}"])) for k in range(1, 6))
    return [model.fit(*arguments, **options) for model in models]


def test_agrees_with_mice_in_r():
    pooled = pci.pool(fits())
    assert [pooled.ate, pooled.ate_se] == pytest.approx([2.094506328, 0.07522949531], rel=1e-6)
    assert pooled.df["ATE"] == pytest.approx(72591.71, rel=1e-6)
    assert isinstance(pooled, pci.PooledResults)


def test_barnard_and_rubin_for_each_parameter():
    each = fits(F, "cluster", {"groups": "person"}, use_t=True)
    pooled, complete = pci.pool(each), D["person"].nunique() - 1
    between = pd.DataFrame([fit.params for fit in each]).var() * 1.2
    total = pd.DataFrame([fit.bse**2 for fit in each]).mean() + between
    old = 4 / (between / total) ** 2
    observed = (complete + 1) / (complete + 3) * complete * (1 - between / total)
    df, increase = old * observed / (old + observed), between / (total - between)
    np.testing.assert_allclose(pooled.df, df)
    np.testing.assert_allclose(pooled.fraction_missing, (increase + 2 / (df + 3)) / (increase + 1))
    np.testing.assert_allclose(
        pooled.conf_int()[1], pooled.params + stats.t.ppf(0.975, df) * total**0.5
    )
    np.testing.assert_allclose(pooled.pvalues, 2 * stats.t.sf(abs(pooled.tvalues), df))
    assert pooled.t_test("ATE = 2").df_denom == pytest.approx(df["ATE"])


def test_effects_and_ratios():
    each = fits("I(y + 9) ~ a * x2 + x1 | w | z")
    effects = [fit.effect("att", "ratio", by="x2") for fit in each]
    pooled = pci.pool(effects)
    np.testing.assert_allclose(pooled.estimate, stats.gmean([e.estimate for e in effects]))
    assert str(pci.pool(each).effect("att", "ratio", by="x2")) == str(pooled)
    whole, single = pci.pool(each), pci.pool(fit.effect() for fit in each)
    np.testing.assert_allclose(single.conf_int(), whole.conf_int().loc["ATE"])
    assert single.fraction_missing == pytest.approx(whole.fraction_missing["ATE"])


def test_saving_pickling_and_comparing(tmp_path):
    pooled = pci.pool(fits())
    pooled.save(tmp_path / "pooled.json")
    for other in (pci.load(tmp_path / "pooled.json"), pickle.loads(pickle.dumps(pooled))):
        assert str(other.summary()) == str(pooled.summary())
        pd.testing.assert_frame_equal(other.conf_int(), pooled.conf_int())
        assert other.effect().se == pytest.approx(pooled.ate_se)
    assert "2.0945" in str(pci.compare({"Imputed": pooled}))
    for use in (pooled.predict, pooled.diagnostics, pooled.bootstrap):
        with pytest.raises(pci.PCIError, match="each imputation's fit"):
            use()


def test_refusals():
    one, other = fits()[0], fits("y ~ a + x1 | w | z")[0]
    for given, message in [
        ([one], "two or more"),
        (one, "two or more"),
        ([one, other], "differ in their formula"),
        ([one, one.effect()], "throughout"),
        ([one.effect(), one.effect("att")], "same call"),
    ]:
        with pytest.raises(pci.PCIError, match=message):
            pci.pool(given)


def test_statsmodels_mice():
    imputer = MICEData(D[["y", "a", "x1", "x2", "w"]].assign(z=D["z"][300:]))
    mice = MICE(F, pci.ols2s, imputer, n_skip=0, fit_kwds={"cov_type": "HC1"})
    theirs, ours = mice.fit(1, 3), pci.pool(mice.results_list)
    np.testing.assert_allclose(theirs.params, ours.params)
    np.testing.assert_allclose(theirs.bse, ours.bse)
    assert ours.cov_type == "HC1" and ours.fraction_missing["w"] > 0
    assert "ATE" in str(theirs.summary())


def imputed(name, formula=None):
    """Three fits whose Z differs a little."""
    case, rng = next(case for case in CASES if case.name == name), np.random.default_rng(0)
    data = case.data
    copies = (data.assign(z=data["z"] + 0.2 * rng.standard_normal(len(data))) for _ in range(3))
    return [case.model(copy, formula).fit() for copy in copies]


def test_curves_are_pooled():
    each = imputed("survival")
    pooled = pci.pool(each)
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(
        pooled.rmst().difference()[columns].iloc[0],
        pooled.summary_frame().loc["RMST difference", columns],
    )
    curves = [fit.survival_curves([0.0, 0.5]).summary_frame() for fit in each]
    between = np.var([c["estimate"] for c in curves], axis=0, ddof=1)
    within = np.mean([c["se"] ** 2 for c in curves], axis=0)
    found = pooled.survival_curves([0.0, 0.5]).summary_frame()
    np.testing.assert_allclose(found["se"] ** 2, within + 4 / 3 * between, atol=1e-15)
    assert np.isfinite(found).all(axis=None)
    with pytest.raises(pci.PCIError, match="weights is not pooled"):
        _ = pooled.weights
    assert not hasattr(pooled, "cumulative_hazard")


def test_natural_effects_and_odds_ratios_are_pooled():
    pooled = pci.pool(imputed("mediation"))
    pd.testing.assert_frame_equal(
        pd.DataFrame(pooled.natural_effects().summary_frame().iloc[:3]),
        pd.DataFrame(pooled.summary_frame().iloc[-3:]),
    )
    share = pooled.proportion_mediated()["estimate"].item()
    assert share == pytest.approx(pooled.params["NIE"] / pooled.ate)
    assert f"{share:.4f}" in str(pooled.summary())
    pooled = pci.pool(imputed("case_control"))
    limits = np.exp(pooled.conf_int().loc["log_odds_ratio"])
    np.testing.assert_allclose(pooled.odds_ratio().conf_int(), limits)
    np.testing.assert_allclose(
        1 - pooled.vaccine_effectiveness().iloc[0][["upper", "lower"]], limits
    )


def test_many_outcomes_keep_their_adjustment(tmp_path):
    pooled = pci.pool(imputed("many_outcomes", "y + I(y % 1) ~ a + x | w | z"))
    alone = pci.pool(imputed("ols2s", "I(y % 1) ~ a + x | w | z"))
    adjusted = pooled.adjusted_pvalues("bonferroni").iloc[1]
    assert adjusted == pytest.approx(min(2 * alone.pvalues["ATE"], 1))
    np.testing.assert_allclose(pooled.conf_int().iloc[1], alone.conf_int().loc["ATE"])
    pooled.save(tmp_path / "many.json")
    loaded = pci.load(tmp_path / "many.json")
    assert isinstance(loaded, pci.PooledResults) and str(loaded.summary()) == str(pooled.summary())
    frozen = pci.load(DATA / "saved-v1-pooled" / "pooled_many_outcomes.json")
    pd.testing.assert_frame_equal(frozen.summary_frame(), pooled.summary_frame())


def test_effects_on_different_outcomes_are_not_pooled():
    with pytest.raises(pci.PCIError, match="different outcomes"):
        pci.pool([fits()[0].effect(), fits("I(2 * y) ~ a + x1 + x2 | w | z")[0].effect()])
