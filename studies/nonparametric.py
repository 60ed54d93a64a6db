"""Coverage of kernel and sieve, and the price of assuming no form."""

from functools import partial

import numpy as np
import pandas as pd

import pcireg as pci
from studies.common import TABLES, Scenario, write_table

_DRAWS, _CUI_DRAWS = 100, 200
_CUI = "Cui et al., nonparametric"
_PARAMETRIC = "doubly_robust"


class Fitter:
    """Fits each data set once, however many rows of the table read the fit."""

    def __init__(self, constructor, formula, fit=None, **options):
        self.constructor, self.formula, self.options = constructor, formula, options
        self.fit, self.key, self.results = fit or {}, None, None
        if constructor in ("kernel", "sieve"):
            self.options["progress"] = False

    def __call__(self, data):
        if (key := data["y"].to_numpy().tobytes()) != self.key:
            model = getattr(pci, self.constructor)(self.formula, data, **self.options)
            self.results, self.key = model.fit(**self.fit), key
        return self.results

    def subgroup(self, data):
        effect = self(data).effect(by=data["x"] > 0)
        return effect.estimate[True], effect.se[True]


def nonlinear(model, mean_positive_x):
    generator = partial(pci.datasets.nonlinear, model=model)
    formula = generator(10, 0).formula
    linear = formula.replace("w1 + w2", "w1") if model == "redundant" else formula
    estimators, truth = {"ols2s (should fail)": Fitter("ols2s", linear)}, {}
    for name in ("kernel", "sieve"):
        estimators[name] = fitter = Fitter(name, formula)
        estimators[f"{name}, among x > 0"] = fitter.subgroup
        truth[f"{name}, among x > 0"] = 1 + mean_positive_x / 2
    return Scenario(f"Nonlinear, {model}", 1000, generator, estimators, _DRAWS, truth)


def cui():
    formula = pci.datasets.cui(10, 0).formula
    estimators = {name: Fitter(name, formula) for name in (_PARAMETRIC, "kernel", "sieve")}
    return Scenario(_CUI, 2000, pci.datasets.cui, estimators, _CUI_DRAWS)


def few_rows(name, generator):
    formula = generator(10, 0).formula
    estimators = {method: Fitter(method, formula) for method in ("kernel", "sieve")}
    return Scenario(f"{name}, few rows", 500, generator, estimators, _CUI_DRAWS)


def survey(n, seed):
    """Clusters of ten share a shock to the effect, and half the rows with x < 0 are left out."""
    rng = np.random.default_rng(seed)
    data = pci.datasets.nonlinear(n * 4 // 3, rng, model="skewed").data
    data["site"] = data.index // 10
    data["y"] += data["a"] * rng.normal(size=len(data))[data["site"]]
    data["weight"] = np.where(data["x"] < 0, 2.0, 1.0)
    return data[rng.random(len(data)) * data["weight"] < 1]


def clustered():
    fit = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    fitter = partial(Fitter, formula="y ~ a + x | w | z", fit=fit, weights="weight")
    estimators = {name: fitter(name) for name in ("kernel", "sieve")}
    return Scenario("Nonlinear, clusters and weights", 1000, survey, estimators, _DRAWS, 1.0)


SCENARIOS = [
    nonlinear("quadratic", np.sqrt(2 / np.pi)),
    nonlinear("skewed", 1.0),
    nonlinear("product", 0.85),
    nonlinear("redundant", np.sqrt(2 / np.pi)),
    cui(),
    clustered(),
    few_rows("Cui et al.", pci.datasets.cui),
]


def cui_table():
    """From the draws of the coverage table."""
    rows = pd.read_csv(TABLES / "coverage" / "nonparametric.csv").query("model == @_CUI")
    parametric = rows.loc[rows["estimator"] == _PARAMETRIC, "rmse"].item()
    return rows[["estimator", "n", "draws", "rmse"]].assign(ratio=rows["rmse"] / parametric)


def tables(n_jobs):
    write_table("nonparametric_cui", cui_table())
