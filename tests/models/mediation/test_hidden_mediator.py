"""Effects through a mediator that is seen only in its proxies."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from stacking import columns, effect, stacked_reference
from support import DATA, assert_jacobians

import pcireg as pci
from studies import _pathway_models as models
from studies._pathway_models import BENT, STRAIGHT

EXPECTED = json.loads((DATA / "extensions" / "expected.json").read_text())["hidden_mediator"]
ROBUST = {"method": "multiply_robust"}


@pytest.fixture(scope="module")
def sample():
    return pd.read_csv(DATA / "extensions" / "hidden_mediator.csv")


def three_effects(data, formula=STRAIGHT, **options):
    natural, front = (
        pci.hidden_mediator(formula, data, estimand=estimand, **options).fit()
        for estimand in ("natural", "front_door")
    )
    pairs = ((natural, "NDE"), (natural, "NIE"), (front, "ATE"))
    return np.array([(res.params[name], res.bse[name]) for res, name in pairs])


@pytest.mark.parametrize("method", ["outcome", "multiply_robust"])
def test_agrees_with_the_prototype(sample, method):
    entry = EXPECTED["values"][method.removeprefix("multiply_")]
    expected = [(entry[e]["estimate"], entry[e]["se"]) for e in ("nde", "nie", "front_door")]
    np.testing.assert_allclose(three_effects(sample, method=method), expected, rtol=1e-7)


def test_the_robust_front_door_agrees_with_delicatessen(sample):
    x, b, k = columns(sample, "x"), columns(sample, "x", "w"), columns(sample, "x", "z")
    y, arm = sample["y"].to_numpy(), np.array([1.0 - sample["a"], sample["a"]])

    def equations(t):
        h, q, n = t[:6].reshape(2, 3) @ b.T, np.exp(t[6:12].reshape(2, 3) @ k.T), t[12:20]
        n, p = n.reshape(2, 2, 2) @ x.T, expit(np.outer([-1, 1], x @ t[20:22]))
        rows, means = [*(x.T * (arm[1] - p[1]))], [0, 0]
        for a in (0, 1):
            rows += [*(k.T * arm[a] * (y - h[a]))]
            rows += [*(b.T * (arm[a] * q[a] / p[a] - arm[1 - a] / p[1 - a]))]
            for c in (0, 1):
                rows += [*(x.T * arm[c] * (h[a] - n[a, c]))]
                means[c] += arm[a] * ((1 if a == c else q[a]) * (y - h[a]) + n[a, c])
                means[c] += arm[c] * p[a] / p[c] * (h[a] - n[a, c])
        return [*rows, means[1] - means[0] - t[-1]]

    res = pci.hidden_mediator(STRAIGHT, sample, estimand="front_door", **ROBUST).fit()
    assert effect(res) == pytest.approx(stacked_reference(equations, np.zeros(23)), rel=1e-6)


@pytest.mark.parametrize("estimand", ["natural", "front_door"])
def test_jacobians(sample, estimand):
    options = {"treatment_formula": "y ~ a + np.abs(x) | w + x:w | z", "estimand": estimand}
    model = pci.hidden_mediator(STRAIGHT, sample.head(600), **options, **ROBUST)
    assert_jacobians(model.fit("jackknife"))


@pytest.mark.parametrize(
    ("bend", "formula", "for_q"),
    [
        ((1, 1, 1), BENT, STRAIGHT),
        ((1, 1, 1), STRAIGHT, BENT),
        ((1, 1, 0), STRAIGHT, "y ~ a + x + np.abs(x) | I(w > 0) | I(z > 0)"),
    ],
    ids=["h and n", "p and q", "h and p"],
)
def test_one_right_pair_is_enough(bend, formula, for_q):
    data = models.hidden(15_000, 0, bend)

    def worst_miss(found):
        return np.abs((found[:, 0] - [1, 1.2, 1.2]) / found[:, 1]).max()

    assert worst_miss(three_effects(data, formula, treatment_formula=for_q, **ROBUST)) < 3
    assert worst_miss(three_effects(data)) > 10


def test_a_penalty_solves_where_there_is_no_root(sample):
    formula, data = STRAIGHT, sample.eval("w = w + 10 * a")  # the arms have no W in common
    with pytest.raises(pci.ConvergenceError, match='penalty="auto"'):
        pci.hidden_mediator(formula, data, **ROBUST).fit()
    with pytest.warns(pci.ExtrapolationWarning, match="SDs in w under q"):
        res = pci.hidden_mediator(formula, data, penalty="auto", **ROBUST).fit()
    assert res.cov_type == "jackknife" and "Left unbalanced" in str(res.summary())
    assert abs(res.ate - 2.2) < 3 * res.ate_se


def test_the_summary_says_what_was_assumed(sample):
    natural = pci.hidden_mediator(STRAIGHT, sample).fit()
    front = pci.hidden_mediator(STRAIGHT, sample, estimand="front_door").fit()
    for res, words in ((natural, "no hidden confounding"), (front, "no direct effect")):
        text = " ".join(str(res.summary(slim=True)).split())
        assert f"Assumed: {words}" in text and "The data cannot tell" in text
    assert not {"NDE", "NIE"} & set(front.params.index)
    assert np.diff(front.potential_outcomes()["estimate"]) == pytest.approx(front.ate)
    for use in (front.mean_outcomes, front.natural_effects, front.proportion_mediated):
        with pytest.raises(pci.PCIError, match="front door"):
            use()


@pytest.mark.parametrize(
    ("name", "options", "present", "absent"),
    [
        ("mediation", {"mediator": "m"}, {"UM", "AM", "MY", "AY", "UW"}, {"ZM", "MW"}),
        ("hidden_mediator", {}, {"AM", "MW", "MZ", "AY"}, {"UA", "AW"}),
        ("hidden_mediator", {"estimand": "front_door"}, {"UA", "UY", "MY"}, {"AY", "UM"}),
        ("case_control", {}, {"YS", "AS", "US", "AY"}, {"WY"}),
    ],
)
def test_each_model_draws_its_own_diagram(name, options, present, absent, tmp_path):
    from matplotlib.figure import Figure

    model = getattr(pci, name)(STRAIGHT, getattr(pci.datasets, name)(1500, 0).data, **options)
    model.fit("jackknife").save(tmp_path / "fit.json")
    for thing in (model, pci.load(tmp_path / "fit.json")):
        texts = pci.plots.dag(thing, ax=Figure().subplots()).texts
        nodes = {text.get_position(): text.get_text() for text in texts if text.get_text()}
        arrows = {nodes[t.xyann][0] + nodes[t.xy][0] for t in texts if not t.get_text()}
        assert present <= arrows and not absent & arrows
        assert "All given X: x" in nodes.values()
