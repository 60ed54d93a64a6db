"""Kernel and sieve, with their warnings, on models that played no part in their tuning."""

from functools import partial

import pandas as pd

import pcireg as pci
from pcireg.gmm.trust import NOTE
from pcireg.parallel import repeat
from studies import _unseen as models
from studies.common import seed_for, write_table

ESTIMATORS = {
    "kernel": pci.kernel,
    "sieve": pci.sieve,
    "single_proxy, kernel": partial(pci.single_proxy, method="kernel"),
} | {f"kernel, {m}": partial(pci.kernel, method=m) for m in ("two_stage", "minimax", "moment")}
_USUAL = models.laboratory, models.registry, models.deaths, models.noisy_proxies
_HARD = models.rare_treatment, models.no_overlap
EFFECTS = [
    *((model, n, "kernel", draws) for n, draws in ((500, 250), (2000, 300)) for model in _USUAL),
    *((model, n, "sieve", draws) for n, draws in ((500, 500), (2000, 250)) for model in _USUAL),
    *((model, 1000, "kernel", 80) for model in _HARD),
    *((model, 1000, "sieve", 200) for model in _HARD),
    (models.earlier_reading, 500, "single_proxy, kernel", 200),
]


def _covers(effect, truth):
    lower, upper = effect.conf_int()
    return float(lower <= truth <= upper)


def effect_draw(model, n, name, rng):
    """In the hard models the effect is constant, so that the ATT has the same truth."""
    data, formula, truth = model(n, rng)
    unfitted = ESTIMATORS[name](formula, data, progress=False)
    try:
        res = unfitted.fit()
    except pci.PCIError:
        return {"refused": 1.0}
    (_, row), notes = next(res.summary_frame().iterrows()), res._record.description.notes
    doubt = " ".join(note for note in notes if note.startswith(NOTE))
    covered = float(row["lower"] <= truth <= row["upper"])
    draw = {"error": row["estimate"] - truth, "se": row["se"], "covered": covered}
    draw |= {"warned": float(bool(doubt)), "missed unwarned": float(not (covered or doubt))}
    if "jackknife" in doubt:
        draw["remedy"] = _covers(unfitted.fit("jackknife").effect(), truth)
    elif 'effect("att")' in doubt and model in _HARD:
        draw["remedy"] = _covers(res.effect("att"), truth)
    return draw


def draws_of(task, model, n, name, draws, n_jobs):
    label = model.__name__.replace("_", " ")
    found = repeat(partial(task, model, n, name), draws, seed_for(f"{label} {n}"), n_jobs, label)
    return {"model": label, "n": n, "estimator": name, "draws": draws}, found


def effect_row(case, n_jobs):
    row, found = draws_of(effect_draw, *case, n_jobs)
    columns = ["error", "se", "covered", "warned", "missed unwarned", "remedy", "refused"]
    draws = pd.DataFrame(found, columns=columns)
    remedies = draws["remedy"].dropna()
    return row | {
        "draws": len(draws) - draws["refused"].count(),
        "bias": round(draws["error"].mean(), 3),
        "SD": round(draws["error"].std(), 3),
        "mean SE": round(draws["se"].mean(), 3),
        **draws[["covered", "warned", "missed unwarned"]].mean().round(3),
        "remedy covered": f"{remedies.sum():.0f} of {len(remedies)}" if len(remedies) else "",
    }


def tables(n_jobs):
    write_table("nonparametric_unseen", pd.DataFrame([effect_row(c, n_jobs) for c in EFFECTS]))
