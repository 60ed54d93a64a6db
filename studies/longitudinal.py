"""Plans of treatment: always against never treated, at two and three times."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import pcireg as pci
from studies.common import Scenario

TWO, THREE = (pci.datasets.longitudinal(1, 0, times=times) for times in (2, 3))
WRONG = [TWO.formula[0], "y ~ a1 + a0 + x0 | w0 | z0"]
SHORT = TWO.truth["treatment_formulas"]


def fit(formulas, method, data, errors=(), **options):
    return pci.longitudinal(formulas, data, method=method, **options).fit(*errors)


def ordinary_weighting(data):
    """Logistic propensities in the whole measured history, W included. Z follows the treatment."""
    weights, history = np.ones(len(data)), []
    for k in range(2):
        history += [f"x{k}", f"w{k}"]
        a, columns = data[f"a{k}"].to_numpy(), sm.add_constant(data[history].to_numpy(float))
        chance = sm.Logit(a, columns).fit(disp=False).predict()
        weights, history = weights / np.where(a, chance, 1 - chance), [*history, f"a{k}"]
    same = (data["a0"] == data["a1"]).to_numpy()
    columns = sm.add_constant(data["a0"].to_numpy(float)[same])
    res = sm.WLS(data["y"].to_numpy()[same], columns, weights[same]).fit(cov_type="HC0")
    return res.params[1], res.bse[1]


def clinics(n, seed):
    """Twenty clinics that differ in treatment and outcome; a fifth are treated; skewed noise."""
    rng, site = np.random.default_rng(seed), np.arange(n) % 20
    habit, level = rng.standard_normal((2, 20))[:, site]
    columns, u, a = {"site": site}, rng.standard_normal(n), np.zeros(n)
    y = 0.5 * level + rng.lognormal(size=n)
    for k in range(2):
        x, w, z = rng.standard_normal((3, n))
        a = (rng.random(n) < expit(-1.8 + 1.5 * a + 0.5 * habit + 0.3 * x + 0.5 * u)).astype(int)
        columns |= {f"x{k}": x, f"w{k}": u + 0.6 * w, f"z{k}": u + 0.6 * z, f"a{k}": a}
        y += 0.5 * a + 0.5 * x + u
        u = 0.5 * a + 0.6 * u + 0.8 * rng.standard_normal(n)
    return pd.DataFrame(columns | {"y": y})


def severe(n, seed):
    """Treatment follows the confounder closely, and the proxies measure it roughly."""
    rng, columns = np.random.default_rng(seed), {}
    u, a, y = rng.standard_normal(n), np.zeros(n), rng.standard_t(5, n)
    for k in range(2):
        x, w, z = rng.standard_normal((3, n))
        a = (rng.random(n) < expit(-0.5 + a + 0.4 * x + 0.9 * u)).astype(int)
        columns |= {f"x{k}": x, f"w{k}": u + 0.8 * w, f"z{k}": u + 0.8 * z, f"a{k}": a}
        y += 0.5 * a + 0.5 * x + u
        u = 0.5 * a + 0.6 * u + 0.8 * rng.standard_normal(n)
    return pd.DataFrame(columns | {"y": y})


BY_SITE = {"groups": "site"}
SCENARIOS = [
    Scenario(
        "Plans: two times",
        2000,
        pci.datasets.longitudinal,
        {
            "ordinary weighting (should fail)": ordinary_weighting,
            "outcome": partial(fit, TWO.formula, "outcome"),
            "weighting": partial(fit, TWO.formula, "weighting"),
            "doubly robust": partial(fit, TWO.formula, "doubly_robust", treatment_formulas=SHORT),
        },
        truth=2.0,
    ),
    Scenario(
        "Plans: the second time's bridge lacks that time's history",
        2000,
        pci.datasets.longitudinal,
        {
            "outcome, h wrong (should fail)": partial(fit, WRONG, "outcome"),
            "doubly robust, h wrong": partial(
                fit, WRONG, "doubly_robust", treatment_formulas=SHORT
            ),
            "doubly robust, q wrong": partial(
                fit, TWO.formula, "doubly_robust", treatment_formulas=WRONG
            ),
        },
        reps=600,
    ),
    Scenario(
        "Plans: three times",
        4000,
        partial(pci.datasets.longitudinal, times=3),
        {
            "outcome": partial(fit, THREE.formula, "outcome"),
            "weighting": partial(fit, THREE.truth["treatment_formulas"], "weighting"),
            "doubly robust": partial(
                fit,
                THREE.formula,
                "doubly_robust",
                treatment_formulas=THREE.truth["treatment_formulas"],
            ),
        },
        reps=600,
    ),
    Scenario(
        "Plans: 20 clinics, a rare treatment and a skewed outcome",
        800,
        clinics,
        {
            "outcome, cluster": partial(fit, TWO.formula, "outcome", errors=("cluster", BY_SITE)),
            "outcome, jackknife": partial(
                fit, TWO.formula, "outcome", errors=("jackknife", BY_SITE)
            ),
            "doubly robust, penalty, jackknife": partial(
                fit, TWO.formula, "doubly_robust", errors=("jackknife", BY_SITE), penalty="auto"
            ),
        },
        reps=500,
        truth=1.5,
    ),
    Scenario(
        "Plans: treatment follows the confounder closely",
        1000,
        severe,
        {
            "outcome": partial(fit, TWO.formula, "outcome"),
            "doubly robust": partial(fit, TWO.formula, "doubly_robust"),
            "doubly robust, penalty, jackknife": partial(
                fit, TWO.formula, "doubly_robust", errors=("jackknife",), penalty="auto"
            ),
        },
        truth=1.5,
    ),
]
