"""Odds ratios from samples drawn on the outcome."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from stacking import columns, effect, stacked_reference
from support import DATA, assert_jacobians

import pcireg as pci
from studies import _pathway_models as models
from studies._pathway_models import BENT, STRAIGHT

EXPECTED = json.loads((DATA / "extensions" / "expected.json").read_text())
METHODS = {"weighting": "weighting", "outcome": "outcome", "dr": "doubly_robust"}
FOR_H = "y ~ a + x | w | z + a:z + x:z + a:x + a:x:z"
FOR_Q = "y ~ a + x | w + a:w + x:w + a:x + a:x:w | z"


@pytest.fixture(scope="module")
def sample():
    return pd.read_csv(DATA / "extensions" / "selected.csv")


def unsigned(formula, data, method, **options):
    options |= {} if method == "outcome" else {"moments": "unsigned"}
    return pci.case_control(formula, data, method=method, **options)


@pytest.mark.parametrize("name", METHODS)
def test_agrees_with_the_authors_program(sample, name):
    options = {"treatment_formula": FOR_Q} if name == "dr" else {}
    model = unsigned(FOR_Q if name == "weighting" else FOR_H, sample, METHODS[name], **options)
    expected = EXPECTED["selected"]["values"][name]
    found = effect(model.fit(weighting="identity"))
    assert found == pytest.approx((expected["estimate"], expected["se"]), rel=1e-5)


@pytest.mark.parametrize("name", METHODS)
def test_agrees_with_the_prototype(sample, name):
    expected = EXPECTED["selected_just"]["values"][name]
    found = effect(unsigned(STRAIGHT, sample, METHODS[name]).fit())
    assert found == pytest.approx((expected["estimate"], expected["se"]), rel=1e-7)


def test_the_default_agrees_with_delicatessen(sample):
    b, k = columns(sample, "a", "x", "w"), columns(sample, "a", "x", "z")
    y, a = sample["y"].to_numpy(), sample["a"].to_numpy()

    def equations(t):
        h, q = np.exp(b @ t[:4]), 1 + np.exp((2 * a - 1) * (k @ t[4:8]))
        odds = [
            (1 - y) * h * np.exp(t[1] * (level - a)) + (a == level) * q * (y - (1 - y) * h)
            for level in (0, 1)
        ]
        balance = (1 - y) * (b.T * (2 * a - 1) * q - np.eye(4)[:, [1]])
        return [*(k.T * ((1 - y) * h - y)), *balance, odds[1] - np.exp(t[8]) * odds[0]]

    res = pci.case_control(STRAIGHT, sample).fit()
    assert effect(res) == pytest.approx(stacked_reference(equations, np.zeros(9)), rel=1e-6)
    assert res.params.index[-1] == "log_odds_ratio"


def test_the_default_solves_where_unsigned_moments_do_not():
    failures = 0
    for seed in range(25):
        data = pci.datasets.case_control(2000, seed).data
        try:
            unsigned(STRAIGHT, data, "weighting").fit("jackknife")
        except pci.ConvergenceError as error:
            assert 'moments="balancing"' in str(error)
            estimate, se = effect(pci.case_control(STRAIGHT, data).fit())
            assert abs(estimate + 1) < 4 * se
            failures += 1
    assert failures


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FOR_H, {"treatment_formula": FOR_Q}),
        (STRAIGHT, {"link": "identity", "form": "linear", "penalty": "auto"}),
        (FOR_H, {"treatment_formula": FOR_Q, "moments": "unsigned"}),
    ],
)
def test_jacobians(sample, formula, options):
    assert_jacobians(pci.case_control(formula, sample, **options).fit("jackknife"))


def test_one_right_bridge_is_enough():
    data = models.selected(20_000, 0, bend=1.0)

    def miss(formula, **options):
        estimate, se = effect(pci.case_control(formula, data, **options).fit())
        return abs(estimate + 1) / se

    assert max(miss(BENT, treatment_formula=STRAIGHT), miss(STRAIGHT, treatment_formula=BENT)) < 3
    assert min(miss(STRAIGHT, method=method) for method in METHODS.values()) > 6


def test_saturated_linear_bridges_equal_the_matrix_formula():
    data = models.vaccinated(4000, 0)
    counts = data.groupby(["y", "a", "z", "w"]).size().to_numpy().reshape(2, 2, 2, 2)
    odds = [np.linalg.solve(counts[0, a], counts[1, a].sum(axis=1)) for a in (0, 1)]
    reference, treated = odds @ counts[0].sum(axis=(0, 1))
    h, q = {"link": "identity"}, {"form": "linear"}
    fits = [
        effect(pci.case_control("y ~ a | w + a:w | z + a:z", data, method=method, **forms).fit())
        for method, forms in (("outcome", h), ("weighting", q), ("doubly_robust", h | q))
    ]
    np.testing.assert_allclose(fits, [(np.log(treated / reference), fits[0][1])] * 3)


def test_the_share_of_cases_and_the_units_change_nothing(sample):
    expected = effect(pci.case_control(STRAIGHT, sample).fit())
    data = sample.eval("w = 1e5 + 30 * w\nx = x / 1000").assign(y=sample["y"] == 1)
    res = pci.case_control(STRAIGHT, data, weights=np.where(data["y"], 0.01, 1)).fit()
    assert effect(res) == pytest.approx(expected, rel=1e-6)


def test_the_jackknife_is_near_refitting(sample):
    sites = np.arange(len(sample)) % 15
    res = pci.case_control(STRAIGHT, sample, penalty=20.0).fit("jackknife", {"groups": sites})
    refits = [pci.case_control(STRAIGHT, sample[sites != s], penalty=20.0) for s in range(15)]
    moves = np.array([effect(model.fit("HC0"))[0] for model in refits]) - effect(res)[0]
    assert effect(res)[1] == pytest.approx(np.sqrt(moves @ moves * 14 / 15), rel=0.02)


def test_penalised_weighting_warns_of_its_imbalance(sample):
    with pytest.warns(pci.ShortIntervalWarning, match='Use method="doubly_robust"'):
        pci.case_control(STRAIGHT, sample, method="weighting", penalty=100.0).fit()


def test_effectiveness_is_one_less_the_odds_ratio(sample):
    sites = np.arange(len(sample)) % 15
    res = pci.case_control(STRAIGHT, sample).fit("jackknife", {"groups": sites})
    limits = np.exp(res.conf_int(0.1).loc["log_odds_ratio"].to_numpy())
    ratio, found = res.odds_ratio(), res.vaccine_effectiveness(0.1).iloc[0]
    assert ratio.estimate == pytest.approx(np.exp(effect(res)[0]))
    np.testing.assert_allclose(ratio.conf_int(0.1), limits)
    np.testing.assert_allclose(found, [1 - ratio.estimate, ratio.se, *(1 - limits[::-1])])
    assert f"{found['estimate']:.4f}" in str(res.summary())


def test_no_risk_is_given(sample, tmp_path):
    res = pci.case_control(STRAIGHT, sample).fit()
    res.save(tmp_path / "fit.json")
    for fit in (res, pci.load(tmp_path / "fit.json")):
        for use in (lambda r: r.ate, lambda r: r.effect(), lambda r: r.potential_outcomes()):
            with pytest.raises(pci.PCIError, match="drawn on the outcome"):
                use(fit)
        with pytest.raises(pci.PCIError, match="no meaning here"):
            fit.diagnostics()
    with pytest.raises(pci.PCIError, match="no meaning here"):
        res.predict()


def test_the_advice_for_a_level_with_no_case_works(sample):
    data = sample.assign(quiet=(sample.index < 100) & (sample["y"] == 0))
    formula = "y ~ a + x + quiet | w | z"
    with pytest.raises(pci.ConvergenceError, match=r"cases, 'quiet.*' is constant"):
        pci.case_control(formula, data).fit()
    estimate, se = effect(pci.case_control(formula, data, method="weighting").fit())
    assert abs(estimate + 1) < 3 * se


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(y + 1) ~ a | w | z", {}, "1 for the cases"),
        ("x ~ a | w | z", {}, "1 for the cases"),
        ("y ~ x | w | z", {}, "two values"),
        (STRAIGHT, {"subset": "unprotected"}, "No case has a = 1"),
        ("y ~ a + unprotected | w | z", {}, "y = 0, 'unprotected.*' is constant"),
        (FOR_H, {}, "treatment_formula"),
        (STRAIGHT, {"method": "outcome", "penalty": 1.0}, "no use for 'penalty'"),
        (STRAIGHT, {"method": "outcome", "form": "linear"}, "no use for 'form'"),
        (STRAIGHT, {"method": "weighting", "link": "identity"}, "no use for 'link'"),
        (STRAIGHT, {"method": "weighting", "treatment_formula": BENT}, "no use for"),
    ],
)
def test_refusals(sample, formula, options, message):
    data = sample.assign(unprotected=sample["y"] * sample["a"] == 0)
    with pytest.raises(pci.PCIError, match=message):
        pci.case_control(formula, data, **options).fit()


def test_the_gap_that_a_ridge_leaves_is_that_of_the_controls():
    data = pci.datasets.case_control(1500, seed=0).data
    data["x"] += 2 * data["a"]
    with pytest.warns(pci.ExtrapolationWarning, match="SDs in x"):
        res = pci.case_control("y ~ a + x | w | z", data, penalty=1000).fit("HC0")
    controls, p = data[data["y"] == 0], res.params
    sign, x = 2 * controls["a"] - 1, controls["x"] - data["x"].mean()
    linear = p["q.Intercept"] + controls[["a", "x", "z"]] @ p[["q.a", "q.x", "q.z"]].to_numpy()
    gap = np.mean(sign * (1 + np.exp(sign * linear)) * x) / np.sqrt(np.mean(x**2))
    shown = re.search(r"at most (\S+) SDs, in x", str(res.summary()))
    assert float(shown[1]) == pytest.approx(gap, abs=0.0005)
