"""Dose-response curves, on models that played no part in their tuning, and on demand."""

from functools import partial

import pandas as pd

import pcireg as pci
from pcireg.models.nonparametric.overlap import LEAST_OVERLAP
from pcireg.parallel import repeat
from studies import _unseen as models
from studies.common import seed_for, write_table
from studies.nonparametric_unseen import ESTIMATORS, draws_of

_DOSED = models.pollutant, models.sleep, models.titrated, models.fertiliser
_CURVE_DRAWS = {
    "kernel, two_stage": {500: 250, 2000: 100},
    "kernel, minimax": {500: 150, 2000: 60},
    "kernel, moment": {500: 100, 2000: 50},
    "sieve": {500: 400, 2000: 250},
}
CURVES = [
    (model, n, name, draws)
    for model in _DOSED
    for name, sizes in _CURVE_DRAWS.items()
    for n, draws in sizes.items()
]
DEMAND_DRAWS = {1000: 60, 5000: 24}
_SHARES = "prices covered", "warned", "missed unwarned"


def curve_draw(model, n, name, rng):
    data, formula, truth = model(n, rng)
    curve = ESTIMATORS[name](formula, data, progress=False).fit().dose_response(truth.index)
    return pd.DataFrame(
        {
            "squared error": (curve["estimate"] - truth) ** 2,
            "covered": truth.between(curve["lower"], curve["upper"]),
            "in band": truth.between(curve["band_lower"], curve["band_upper"]),
            "warned": curve["overlap"] < LEAST_OVERLAP,
        }
    )


def curve_row(case, n_jobs):
    row, found = draws_of(curve_draw, *case, n_jobs)
    doses = pd.concat(found, keys=range(len(found)), names=["draw", "dose"])
    quiet = doses[~doses["warned"]]
    by_dose = quiet["covered"].groupby("dose").agg(["mean", "size"])
    figures = {
        "RMSE": doses["squared error"].mean() ** 0.5,
        "doses warned": doses["warned"].mean(),
        "covered if warned": doses.loc[doses["warned"], "covered"].mean(),
        "covered if not": quiet["covered"].mean(),
        "at the worst dose": by_dose.loc[2 * by_dose["size"] >= len(found), "mean"].min(),
        "band covered": quiet["in band"].groupby("draw").all().mean(),
    }
    return row | {name: round(value, 3) for name, value in figures.items()}


def demand_draw(n, rng):
    sim, rows = pci.datasets.demand(n, rng), []
    truth = sim.truth["curve"]
    for name in *_CURVE_DRAWS, "ols2s":
        model = pci.ols2s if name == "ols2s" else partial(ESTIMATORS[name], progress=False)
        res = model(sim.formula, sim.data).fit()
        curve = (res.potential_outcomes if name == "ols2s" else res.dose_response)(truth.index)
        covered = (curve["lower"] <= truth) & (truth <= curve["upper"])
        is_warned = curve.get("overlap", pd.Series(1.0, truth.index)) < LEAST_OVERLAP
        error = ((curve["estimate"] - truth) ** 2).mean()
        rows.append(
            (name, n, error, covered.mean(), is_warned.mean(), (~covered & ~is_warned).mean())
        )
    return pd.DataFrame(rows, columns=["estimator", "n", "error", *_SHARES])


def demand_table(n_jobs):
    draws = [
        draw
        for n, reps in DEMAND_DRAWS.items()
        for draw in repeat(partial(demand_draw, n), reps, seed_for(f"demand {n}"), n_jobs, "Demand")
    ]
    groups = pd.concat(draws).groupby(["n", "estimator"], sort=False)
    shares = {"median error": 0.5, "lower quartile": 0.25, "upper quartile": 0.75}
    columns = {"draws": groups.size()}
    columns |= {name: groups["error"].quantile(share) for name, share in shares.items()}
    return pd.DataFrame(columns | {name: groups[name].mean() for name in _SHARES}).reset_index()


def tables(n_jobs):
    write_table("demand", demand_table(n_jobs))
    write_table("nonparametric_doses", pd.DataFrame([curve_row(c, n_jobs) for c in CURVES]))
