"""What kernel and sieve both promise."""

import contextlib
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import on_few_units

import pcireg as pci

F = "y ~ a + x | w | z"
MODELS = {
    "minimax": partial(pci.kernel, landmarks=25),
    "two_stage": partial(pci.kernel, landmarks=25, method="two_stage"),
    "moment": partial(pci.kernel, landmarks=25, method="moment"),
    "sieve": pci.sieve,
}
every = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
both = pytest.mark.parametrize("model", [MODELS["minimax"], pci.sieve], ids=["kernel", "sieve"])


@pytest.fixture
def data():
    return pci.datasets.nonlinear(600, 1).data


@every
def test_removes_the_bias_that_a_line_leaves(model):
    sim = pci.datasets.nonlinear(4000, 2)
    res, linear = model(F, sim.data).fit(), pci.ols2s(F, sim.data).fit()
    assert abs(res.ate - 1) < 3 * res.ate_se < abs(linear.ate - 1)


@every
@on_few_units
def test_units_codings_and_monotone_changes_of_proxies_change_nothing(model):
    sim = pci.datasets.nonlinear(600, 3, model="product")
    data, res = sim.data, model(sim.formula, sim.data).fit()
    changed = data.assign(
        y=1e4 * data["y"] + 1e6,
        x=-1e12 * data["x"],
        w1=data["w1"] + 1e5,
        w2=np.exp(3 * data["w2"]),
        z1=-(data["z1"] ** 3),
        z2=data["z2"] / 1e6,
        a=data["a"].map({0: "usual", 1: "new"}),
        site=data["site"].replace({"east": "zone"}),
    )
    other = model(sim.formula, changed).fit()
    np.testing.assert_allclose([-other.ate / 1e4, other.ate_se / 1e4], [res.ate, res.ate_se], 1e-6)


@pytest.mark.parametrize("model", [MODELS["two_stage"], pci.sieve], ids=["kernel", "sieve"])
@on_few_units
@pytest.mark.filterwarnings("ignore:Little overlap")
def test_dose_response(model):
    sim = pci.datasets.demand(500, 4)
    res = model(sim.formula, sim.data).fit()
    curve = res.potential_outcomes([20, 30])
    cents = model(sim.formula, sim.data.assign(a=100 * sim.data["a"])).fit()
    np.testing.assert_allclose(cents.potential_outcomes([2000, 3000]), curve, rtol=1e-6)
    assert res.predict(sim.data.assign(a=20.0)).mean() == pytest.approx(curve["estimate"][20])
    shifted = res.predict(sim.data.assign(a=sim.data["a"] + 1))
    assert res.ate == pytest.approx((shifted - res.predict()).mean())
    with pytest.warns(pci.ExtrapolationWarning, match="outside the observed range"):
        res.potential_outcomes([80])
    with pytest.warns(pci.ExtrapolationWarning, match="One more unit"):
        model(sim.formula, sim.data.assign(a=sim.data["a"] / 100)).fit()
    with pytest.raises(pci.FormulaError, match="one plain term"):
        model("y ~ a + I(a**2) | w | z1", sim.data)


def test_a_seed_repeats_and_is_shown(data):
    first, again, other = (MODELS["minimax"](F, data, seed=s).fit() for s in (5, 5, 6))
    assert first.ate == again.ate != other.ate
    fresh = MODELS["minimax"](F, data, seed=None).fit()
    seed = int(str(fresh.summary()).partition("seed")[2].split()[0])
    assert MODELS["minimax"](F, data, seed=seed).fit().ate == fresh.ate


@every
@on_few_units
def test_weights_lead_to_the_population(model):
    data = pci.datasets.nonlinear(5000, 5).data
    data["weight"] = np.where(data["x"] < 0, 5.0, 1.0)
    sample = data[data.index % data["weight"] == 0]
    weighted, plain = model(F, sample, weights="weight").fit(), model(F, sample).fit()
    assert abs(weighted.ate - 1) < 3 * weighted.ate_se
    assert plain.ate - weighted.ate > 0.1  # the effect is 1 + x / 2, and x is 0.53 too large


@both
@on_few_units
def test_copies_within_clusters_add_no_precision(model, data):
    copies = pd.concat([data.assign(site=data.index)] * 4, ignore_index=True)
    clustered = model(F, copies).fit("cluster", {"groups": "site"})
    assert clustered.ate_se == pytest.approx(model(F, data).fit().ate_se, rel=0.3)
    assert "folds of clusters" in str(clustered.summary())


@every
def test_categories_alone_give_the_saturated_fit(model):
    sim = pci.datasets.binary(4000, 1)
    res, cells = model(sim.formula, sim.data).fit(), pci.saturated(sim.formula, sim.data).fit()
    assert abs(res.ate - cells.ate) < cells.ate_se / 2
    assert res.ate_se == pytest.approx(cells.ate_se, rel=0.1)


@both
def test_three_levels(model):
    data = pci.datasets.nonlinear(3000, 6).data
    high = (data["a"] == 1) & (data.index % 2 == 0)
    data["y"] += 2 * high
    data["a"] = pd.Categorical.from_codes(data["a"] + high, ["none", "low", "high"])
    effect = model(F, data).fit().effect()
    assert (abs(effect.estimate - [1, 3]) < 3 * effect.se).all() and (effect.se < 0.15).all()


@every
@on_few_units
def test_results_travel(model, tmp_path):
    sim = pci.datasets.nonlinear(500, 7, model="product")
    res = model(sim.formula, sim.data).fit()
    res.save(tmp_path / "fit.json")
    assert str(pci.load(tmp_path / "fit.json").summary()) == str(res.summary())
    assert pickle.loads(pickle.dumps(res)).effect("att").se == res.effect("att").se
    assert f"{res.ate:.4f}" in str(pci.compare({"fit": res}))
    new = sim.data.head(3).drop(columns=["y", "z1", "z2"]).assign(x=[np.nan, *sim.data["x"][1:3]])
    np.testing.assert_allclose(res.predict(new), [np.nan, *res.predict()[1:3]])


def test_a_large_sample_is_tuned_on_a_part(monkeypatch):
    monkeypatch.setattr("pcireg.models.nonparametric.base._TUNING_ROWS", 100)
    monkeypatch.setattr("pcireg.models.nonparametric.base._TUNING_ROWS_PER_ARM", 400)
    data = pci.datasets.nonlinear(12000, 8).data
    res = MODELS["minimax"](F, data).fit("cluster", {"groups": data.index // 3})
    assert " rows; seed 0" in str(res.summary())
    assert abs(res.ate - 1) < 3 * res.ate_se < 0.1


@both
def test_refusals(model, data):
    for terms in ("a * x | w", "a + x | w + a:w", "a + x | w + x:w", "a + I(a * x) | w"):
        with pytest.raises(pci.FormulaError, match="by itself"):
            model(f"y ~ {terms} | z", data)
    with pytest.raises(pci.FormulaError, match="intercept"):
        model("y ~ a + x - 1 | w | z", data)
    with pytest.raises(pci.PCIError, match="blocks of time"):
        model(F, data).fit("HAC", {"maxlags": 2})
    with pytest.raises(pci.PCIError, match="one column"):
        model(F, data.assign(g=data.index % 30, t=data.index // 30)).fit(
            "cluster", {"groups": ["g", "t"]}
        )
    with pytest.raises(pci.DataError, match="3 clusters"):
        model(F, data).fit("cluster", {"groups": data.index % 3})
    with pytest.raises(pci.DataError, match="rows with a = 1"):
        model(F, data.assign(a=1 * (data.index < 20))).fit()


@both
def test_weak_means_unrelated_even_by_a_curve(model, data):
    noise = np.random.default_rng(0).normal(size=len(data))
    with pytest.warns(pci.WeakProxyWarning):
        model(F, data.assign(z=noise)).fit()
    mirrored = pd.concat([data, data.assign(w=-data["w"])], ignore_index=True)
    with pytest.warns(pci.WeakProxyWarning):
        pci.ols2s(F, mirrored).fit()
    model(F, mirrored).fit()


@both
@on_few_units
def test_a_level_seen_in_one_arm_only(model, data):
    data["ward"] = np.where((data["a"] == 1) & (data.index < 60), "rare", data.index % 2)
    with pytest.warns(pci.ExtrapolationWarning, match="'C.ward.' never occur with a = 0"):
        model("y ~ a + x + C(ward) | w | z", data).fit()


def test_the_demand_curve_is_that_of_the_rows():
    sim = pci.datasets.demand(200_000, 0)
    u, w = sim.unobserved["u"], sim.data["w"]
    season = 2 * ((u - 5) ** 4 / 600 + np.exp(-4 * (u - 5) ** 2) + u / 10 - 2)
    for price, truth in sim.truth["curve"].items():
        sales = price * np.minimum(np.exp((w - price) / 10), 5) - 5 * season
        assert abs(sales.mean() - truth) < 4 * sales.sem()


@both
@on_few_units
def test_a_treatment_of_whole_clusters_needs_many_of_them(model):
    data = pci.datasets.nonlinear(900, 0).data.sort_values("a", ignore_index=True)
    for count in 10, 25:
        data["site"] = data["a"] * count + data.index % count
        with pytest.warns(pci.FewClustersWarning) if count == 10 else contextlib.nullcontext():
            res = model(F, data).fit("cluster", {"groups": "site"})
        assert ("constant within clusters" in str(res.summary())) == (count == 10)


@every
@on_few_units
def test_a_sample_too_large_to_keep_its_features_gets_the_same_fit(model, data, monkeypatch):
    kept = model(F, data).fit()
    monkeypatch.setattr("pcireg.models.nonparametric.inputs._MOST_KEPT", 0)
    monkeypatch.setattr("pcireg.models.nonparametric.base.BATCH", 250)
    res = model(F, data).fit()
    np.testing.assert_allclose(res.influence, kept.influence, atol=1e-7)
    assert res.ate_se == pytest.approx(kept.ate_se) and abs(res.influence.mean()) < 1e-7
