"""Tables as users have them, the refusals and warnings, and what the results give."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import on_few_units

import pcireg as pci

WIDE = "y ~ post | w1 + w2 | z1 + z2 + z3"
PANEL = {"unit": "unit", "time": "t", "donors": ["w 1", "w2"]}


@pytest.fixture(scope="module")
def wide():
    return pci.datasets.synth(400, seed=0).data


@pytest.fixture(scope="module")
def res(wide):
    return pci.synthetic_control(WIDE, wide, time="t").fit()


@pytest.fixture(scope="module")
def long(wide):
    rows = wide.rename(columns={"w1": "w 1", "y": "here"}).melt(["t", "post"], None, "unit", "y")
    rows["treated"] = rows.pop("post") * (rows["unit"] == "here")
    return rows.sample(frac=1, random_state=0)


def assert_same(one, other):
    np.testing.assert_allclose([one.params, one.bse], [other.params, other.bse], rtol=1e-8)


def test_any_row_order_with_columns_from_outside(wide, res):
    shuffled = wide.sample(frac=1, random_state=0)
    outside, blocks = shuffled.pop("w1").to_numpy(), shuffled["t"].to_numpy() // 20  # noqa: F841
    model = pci.synthetic_control(WIDE.replace("w1", "outside"), shuffled, time="t")
    assert_same(model.fit(), res)
    pd.testing.assert_frame_equal(model.fit().gaps(), res.gaps())
    ordered = pci.synthetic_control(WIDE, wide)
    assert_same(model.fit("jackknife"), ordered.fit("jackknife"))
    groups = {"groups": wide["t"] // 20}
    assert_same(model.fit("jackknife", {"groups": blocks}), ordered.fit("jackknife", groups))


def test_a_long_panel_is_the_wide_table(long, wide, res):
    found = pci.synthetic_control("y ~ treated", long, **PANEL).fit()
    assert_same(found, res)
    assert found.donor_weights.index.tolist() == ["w 1", "w2"]
    assert "Treated unit:" in str(found.summary())
    logged = pci.synthetic_control("np.log(y + 50) ~ t + A(treated) + treated:t", long, **PANEL)
    logs = wide.apply(lambda c: c if c.name in ("t", "post") else np.log(c + 50))
    formula = WIDE.replace("post", "post + t + post:t")
    assert_same(logged.fit(), pci.synthetic_control(formula, logs).fit())


def test_a_panel_lends_the_treated_units_other_columns(long, wide):
    def more(rows):
        return rows.assign(era=(rows["t"] // 20).astype(str), size=1 + rows["t"] % 3)

    panel, errors = more(long), ("jackknife", {"groups": "era"})
    model = pci.synthetic_control("y ~ treated", panel, weights="size", **PANEL)
    panel.loc[:, ["y", "size"]] = 0  # which must not reach the model
    expected = pci.synthetic_control(WIDE, more(wide), weights="size").fit(*errors)
    assert_same(pickle.loads(pickle.dumps(model)).fit(*errors), expected)
    with pytest.raises(pci.DataError, match="Did you mean 'era'"):
        model.fit("jackknife", {"groups": "eras"})


@pytest.mark.parametrize("values", [(False, True), (1, 2), ("off", "on")])
def test_a_panels_treatment_may_have_any_two_values(long, res, values):
    coded = long.assign(treated=np.array(values)[long["treated"]])
    assert_same(pci.synthetic_control("y ~ treated", coded, **PANEL).fit(), res)


def test_a_subset_of_a_panel_drops_units_and_periods(long, wide):
    kept = (long["unit"] != "z3") & ~long["t"].between(190, 200)
    found = pci.synthetic_control("y ~ treated", long, subset=kept, **PANEL).fit()
    assert_same(found, pci.synthetic_control(WIDE[:-5], wide[~wide["t"].between(190, 200)]).fit())


def test_polars_and_dates(long, res):
    polars = pytest.importorskip("polars")
    months = pd.date_range("1980-01", periods=401, freq="MS")
    dated = polars.from_pandas(long.assign(t=months[long["t"]]))
    found = pci.synthetic_control("y ~ treated", dated, **PANEL).fit()
    assert_same(found, res)
    assert_same(found.placebo(str(months[101].date())), res.placebo(101))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d[(d["unit"] != "z1") | (d["t"] != 7)], {}, "'z1' has no outcome at '7'"),
        (lambda d: d[d["t"] != 7], {}, "no row for the period after t '6'"),
        (lambda d: d.assign(y=d["y"].mask(d["t"] == 7)), {}, "gaps: .* at '7'"),
        (lambda d: pd.concat([d, d.head(1)]), {}, "several rows"),
        (lambda d: d.assign(treated=d["treated"] * (d["t"] < 300)), {}, "switches off at '300'"),
        (lambda d: d.assign(treated=d["t"] > 200), {}, "6 units are treated"),
        (lambda d: d.assign(t=d["t"].astype(str).radd("Q")), {}, "order is not known"),
        (lambda d: d[d["t"] > 196], {}, "4 instruments and only 4 periods"),
        (lambda d: d, {"donors": ["w3"]}, "names 'w3'"),
        (lambda d: d, {"donors": ["here"]}, "is the treated unit"),
        (lambda d: d, {"donors": None}, "donors must be a list"),
        (lambda d: d, {"proxies": ["z1"]}, "at least as many proxies"),
        (lambda d: d, {"proxies": ["z1", "w2"]}, "both donors and proxies"),
        (lambda d: d, {"method": "doubly_robust"}, "treatment_formula="),
    ],
)
def test_refusals_of_a_panel(long, change, options, message):
    with pytest.raises(pci.PCIError, match=message):
        pci.synthetic_control("y ~ treated", change(long), **PANEL | options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ t | w1 | z1", {}, "two values"),
        ("y ~ post + I(post * t) | w1 | z1", {}, "post \\+ post:time"),
        ("y ~ post | w1 + post:w1 | z1 + z2", {}, "same in every period"),
        ("y ~ post | w1 + w2 | z1", {}, "at least as many proxies"),
        ("y ~ post + post:t | w1 | z1", {"method": "doubly_robust"}, "mean effect only"),
        ("y ~ post + post:C(t % 300) | w1 | z1", {}, "too few or too alike"),
        ("y ~ I(t < 201) | w1 | z1", {}, "means before the treatment"),
        ("y ~ post + t | w1 | z1", {"method": "doubly_robust"}, "subtract a common trend"),
    ],
)
@pytest.mark.filterwarnings("ignore::pcireg.errors.WideDesignWarning")
def test_refusals_of_a_formula(wide, formula, options, message):
    with pytest.raises(pci.PCIError, match=message):
        pci.synthetic_control(formula, wide, **options).fit()


def test_unordered_rows_need_the_time(wide):
    with pytest.raises(pci.DataError, match="pass time="):
        pci.synthetic_control(WIDE, wide.sample(frac=1, random_state=0))


def test_the_advice_on_too_many_proxies_works(long):
    with pytest.raises(pci.IdentificationError) as caught:
        pci.synthetic_control("y ~ treated", long, method="doubly_robust", **PANEL)
    advised = eval(str(caught.value).partition("treatment_formula=")[2][:-1])
    options = PANEL | {"method": "doubly_robust", "treatment_formula": advised}
    assert "q.z2" in pci.synthetic_control("y ~ treated", long, **options).fit().params


def test_a_short_series_with_plain_errors_is_sent_to_the_default():
    model = pci.synthetic_control(WIDE, pci.datasets.synth(44, seed=0, before=31).data)
    with pytest.warns(pci.ShortIntervalWarning, match=r"13 after.*fit\(\)"):
        short = model.fit("HAC", {"maxlags": 2})
    assert np.ptp(model.fit().effect().conf_int()) > np.ptp(short.effect().conf_int())
    held = model.fit("jackknife")
    assert "jackknife (10 clusters)" in str(held.summary())
    assert np.ptp(held.effect().conf_int()) > np.ptp(short.effect().conf_int())
    with pytest.warns(pci.ShortIntervalWarning):
        held.bootstrap(10, seed=0)
    assert np.isinf(held.conformal(0.03)[["lower", "upper"]]).all(axis=None)


def test_one_period_after_is_sent_to_conformal(wide):
    model = pci.synthetic_control(WIDE, wide.head(201))
    with pytest.warns(pci.ShortIntervalWarning, match=r"res.conformal\(\)"):
        assert np.isfinite(model.fit().conformal()).all(axis=None)
    with pytest.raises(pci.IdentificationError, match="conformal"):
        model.fit("jackknife")


def test_persistent_gaps_are_named(wide):
    model = pci.synthetic_control(WIDE, wide.assign(y=wide["y"] + 5 * np.sin(wide["t"] / 15)))
    for cov_type in ("HAC", "jackknife", "HC1"):
        with pytest.warns(pci.ShortIntervalWarning, match="autocorrelation of 0.[89]"):
            model.fit(cov_type)


def test_one_wild_period_is_named(wide):
    model = pci.synthetic_control(WIDE, wide.assign(y=wide["y"] + 100 * (wide["t"] == 300)))
    with pytest.warns(pci.ShortIntervalWarning, match="rests on about 1 of"):
        model.fit()


def test_unrelated_proxies_are_named(wide):
    with pytest.warns(pci.WeakProxyWarning):
        pci.synthetic_control("y ~ post | w1 + w2 | z1 + np.sin(t)", wide).fit("jackknife")


@pytest.mark.parametrize("options", [{}, {"method": "doubly_robust"}, {"weights": "weight"}])
@on_few_units
def test_a_placebo_is_a_fit_to_the_earlier_periods(wide, options):
    data, formula = wide.assign(weight=wide["t"]), WIDE[:-5]
    earlier = data.head(200).assign(post=lambda d: d["t"] >= 121)
    for errors in ((), ("HAC", {"maxlags": 7}), ("jackknife",)):
        sham = pci.synthetic_control(formula, data, time="t", **options).fit(*errors).placebo(121)
        assert_same(sham, pci.synthetic_control(formula, earlier, **options).fit(*errors))
    with pytest.raises(pci.PCIError, match="from 2 to 120"):
        sham.placebo(201)


def test_the_block_bootstrap_is_near_the_hac_error(res):
    assert res.bootstrap(300, seed=0).bse["ATT"] == pytest.approx(res.bse["ATT"], rel=0.2)


def test_identity_weights_are_refused_where_rounding_would_decide(wide):
    big = wide.apply(lambda c: c if c.name == "post" else 1e4 * (c + 1e3))
    with pytest.raises(pci.PCIError, match="Divide the series"):
        pci.synthetic_control(WIDE, big).fit(weighting="identity")


def test_plots(res):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    lines = pci.plots.synthetic(res).get_lines()
    np.testing.assert_array_equal(lines[-1].get_ydata(), res.gaps()["synthetic"])
    for band, limits in (("conformal", res.conformal()), ("path", res.effect_path())):
        heights = pci.plots.gaps(res, band=band).collections[0].get_paths()[0].vertices[:, 1]
        assert (heights.min(), heights.max()) == (limits["lower"].min(), limits["upper"].max())
    assert np.isfinite(pci.plots.gaps(res, alpha=0.001).get_ylim()).all()
    pyplot.close("all")
    with pytest.raises(pci.PCIError, match="synthetic_control"):
        pci.plots.gaps(res.gaps())


def test_words_for_the_treatment_in_the_wrong_order():
    wide = pci.datasets.synth(400, seed=0).data
    long = wide.melt(["t", "post"], var_name="unit", value_name="gdp")
    long["law"] = np.where(long["post"] * (long["unit"] == "y"), "after", "before")
    options = {"unit": "unit", "time": "t", "donors": ["w1", "w2"]}
    with pytest.raises(pci.DataError, match=r"write I\(law != 'before'\)"):
        pci.synthetic_control("gdp ~ law", long, **options)
    res = pci.synthetic_control("gdp ~ I(law != 'before')", long, **options).fit()
    same = pci.synthetic_control("y ~ post | w1 + w2 | z1 + z2 + z3", wide).fit()
    assert res.params["ATT"] == pytest.approx(same.params["ATT"])
