"""Choose W and Z among candidates, from the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from pcireg.arguments import CovKeywords, Data, EvalEnv, PerRow, Seed
from pcireg.data.columns import Array
from pcireg.data.frames import Frame
from pcireg.errors import PCIError, check_choice, check_count, with_checked_keywords
from pcireg.formula.design import Needs, build_design
from pcireg.formula.factors import caller_namespace
from pcireg.gmm.covariance import read_cov_type
from pcireg.gmm.two_way import as_ways
from pcireg.models.bridges.ols2s import OLS2S
from pcireg.models.selection.formulas import CandidateFormula
from pcireg.models.selection.pool import Pool
from pcireg.models.selection.pooled import PooledPairs
from pcireg.models.selection.results import NOT_FOUND, ProxySelection
from pcireg.models.selection.rules import Choice, by_association, by_rank, by_tetrads
from pcireg.parallel import entropy_of
from pcireg.results.describe import sample_facts
from pcireg.tables import Table, table

_METHODS = {
    "association": ("association screen", "Z against W, given the treatment and covariates"),
    "dance": ("DANCE", "Triples, with the smallest of six p-values"),
    "rank": ("rank conditions", "Sets, with the smaller of two p-values"),
}
_LINEAR = (
    "The tests assume a linear model. They cannot detect a confounder that no candidate measures, "
    "several candidates that the outcome causes, or a set whose members are all invalid in the "
    "same way. Passing does not prove a proxy valid."
)
_RELEVANCE_ONLY = (
    "The association screen tests no validity. An invalid candidate, such as one that the "
    'treatment affects, passes it as easily as a valid one. method="dance" or "rank" tests it.'
)
_REJECTED_BELOW = 0.05


@with_checked_keywords
def select_proxies(
    formula: str,
    data: Data,
    candidates: Sequence[str],
    *,
    method: str = "association",
    confounders: int = 1,
    joint: bool = False,
    alpha: float = 0.05,
    rank_alpha: float | Literal["1/n"] | None = None,
    adjust_unchosen: bool = False,
    split: float | None = None,
    seed: Seed = None,
    cov_type: str = "HC0",
    cov_kwds: CovKeywords = None,
    treatment: str | None = None,
    weights: PerRow | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    eval_env: EvalEnv = 0,
) -> ProxySelection:
    """Choose the proxies W and Z among candidates, given the covariates.

    Every method first keeps the candidates that are associated with the treatment and with the
    outcome. No test can prove a proxy valid: name only candidates that subject knowledge allows.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates"``. The treatment is binary or numeric. A candidate
        among the covariates comes out of them for the tests, and goes back unless it is chosen.
    data : DataFrame
        From pandas or polars, or an Arrow table.
    candidates : list of str
        Columns, or terms such as ``"np.log(bili1)"``. Each is numeric or has two values.
    method : {"association", "dance", "rank"}
        "association" allocates by strength of association, and does not test validity. "dance"
        needs one confounder and three candidates that are each valid in both roles. "rank" needs
        ``confounders + 1`` valid candidates for each role.
    confounders : int
        The dimension of U, and so the number of W.
    joint : bool
        Test each candidate's associations with the treatment and the outcome given the other
        candidates too, as the coefficients of one multiple regression.
    alpha : float
        The level of the tests of association.
    rank_alpha : float or "1/n", optional
        The level at which "dance" and "rank" reject a set, so a larger one is stricter. By default
        0.05. "1/n", one over the number of rows, is that of DANCE's authors.
    adjust_unchosen : bool
        Keep the candidates that get no role as covariates, since one may be a confounder. That
        biases the estimate if the treatment or the outcome affects one of them.
    split : float, optional
        The share of the rows, or of the clusters, drawn at random for selection. The rest are
        kept for estimation.
    seed : int or Generator, optional
        For ``split``.
    cov_type : {"HC0", "HC1", "cluster", "HAC"}
        For the tests and for the result's ``fit()``.
    cov_kwds, treatment, weights, subset, missing, eval_env
        As for every model. Selection uses the rows that are complete for all candidates.

    Returns
    -------
    ProxySelection
        With ``found``, ``formula``, ``w``, ``z``, ``evidence``, ``tests``, ``subset``,
        ``summary()`` and ``fit()``.

    Examples
    --------
    >>> sim = pci.datasets.candidate_pool(5000, seed=0)
    >>> chosen = pci.select_proxies("y ~ a + x", sim.data, sim.truth["candidates"], method="dance")
    >>> sorted(chosen.w + chosen.z)
    ['valid1', 'valid2', 'valid3', 'valid4']
    """
    check_choice("joint", joint, (False, True))
    check_choice("adjust_unchosen", adjust_unchosen, (False, True))
    _check_options(method, confounders, alpha, rank_alpha, split, seed, cov_type)
    scope, frame = caller_namespace(eval_env), Frame(data)
    written = CandidateFormula.of(formula, candidates, frame, scope, treatment)
    seen = held_out = np.ones(len(frame), bool) if subset is None else frame.selection(subset)
    if split is not None:
        groups = _units_to_split(cov_type, cov_kwds)
        seen, held_out = _split(frame, seen, groups, split, seed)
    shared: dict[str, Any] = {"treatment": treatment, "weights": weights, "missing": missing}
    needs = Needs("select_proxies", required="w", allowed="w")
    design = build_design(written.pooled(), data, needs, scope, subset=seen, **shared)
    design, errors = read_cov_type(design, cov_type, cov_kwds)
    pool = Pool.of(written.names, written.columns(design), design, errors, joint)
    evidence, kept = _screen(pool, alpha)
    described, tested = _METHODS[method]
    if method == "association":
        choice = by_association(pool.only(kept), confounders, alpha)
    else:
        level = 1 / design.n if rank_alpha == "1/n" else rank_alpha or _REJECTED_BELOW
        rule = by_tetrads if method == "dance" else partial(by_rank, rank=confounders)
        choice = rule(pool.only(kept), level=level)
        described += f", {confounders}-dimensional U, sets rejected at {level:.3g}"
    w, z = ([pool.names[kept[i]] for i in role] for role in (choice.w, choice.z))
    facts = {"Method": described} | sample_facts(design)
    del facts["Outcome proxies (W)"]
    facts["Screen"] = f"each candidate {'given the others' if joint else 'alone'}, at {alpha:g}"
    clusters = design.cluster_codes()
    facts["Covariance"] = errors.describe(None if clusters is None else int(clusters.max()) + 1)
    caveats = [_caveat(_METHODS[method][0], split), *[_RELEVANCE_ONLY] * (method == "association")]
    names = [pool.names[i] for i in kept]
    if choice.rivals:
        caveats.append(
            f"{', '.join(names[i] for i in choice.rivals)} passed together but never beside the "
            "chosen proxies, so one of the two groups is probably invalid."
        )
    chosen, fits, notes = None, {}, [NOT_FOUND]
    facts["Formula"] = "none"
    if w:
        chosen = facts["Formula"] = written.chosen(w, z, adjust_unchosen)
        final = build_design(chosen, data, Needs("ols2s"), scope, subset=held_out, **shared)
        notes = caveats + _unchosen(written.absent([*w, *z]), adjust_unchosen)
        fits[False] = partial(OLS2S(final).fit, cov_type, cov_kwds), notes
    if choice.pairs:
        members = [names[i] for i in sorted({i for pair in choice.pairs for i in pair})]
        text, codes = written.chosen(members, [], adjust_unchosen), [*map(written.codes.get, names)]
        model = PooledPairs(
            build_design(text, data, needs, scope, subset=held_out, **shared),
            {(str(codes[i]), str(codes[j])): count for (i, j), count in choice.pairs.items()},
        )
        own = caveats + _unchosen(written.absent(members), adjust_unchosen)
        fits[True] = partial(model.fit, cov_type, cov_kwds), own
    notes = [*notes, *[_LINEAR] * (method != "association"), *written.notes()]
    return ProxySelection(
        chosen, w, z, _decided(evidence, kept, choice), table(choice.tests, tested),
        pd.Series(held_out, frame.index), facts, notes, fits,
    )  # fmt: skip


def _unchosen(names: Sequence[str], adjusted: bool) -> list[str]:
    if not names:
        return []
    if adjusted:
        return [
            f"Unchosen candidates kept as covariates: {', '.join(names)}. If the treatment or the "
            "outcome affects one of them, the estimate is biased."
        ]
    return [
        f"Left out of the formula: {', '.join(names)}. If one of them affects both the treatment "
        "and the outcome, the estimate is biased; adjust_unchosen=True keeps them as covariates."
    ]


def _check_options(
    method: str,
    confounders: Any,
    alpha: Any,
    rank_alpha: Any,
    split: Any,
    seed: Seed,
    cov_type: Any,
) -> None:
    check_choice("method", method, _METHODS)
    is_named = isinstance(rank_alpha, str) and rank_alpha == "1/n"
    given = {"rank_alpha": None if is_named else rank_alpha, "split": split}
    for name, value in (
        {"alpha": alpha} | {k: v for k, v in given.items() if v is not None}
    ).items():
        if not isinstance(value, Real) or not 0 < float(value) < 1:
            raise PCIError(f"{name} must be a number between 0 and 1, not {value!r}.")
    check_count("confounders", confounders, 1)
    if method == "dance" and confounders != 1:
        raise PCIError('DANCE allows one confounder only; use method="rank".')
    if method == "association" and rank_alpha is not None:
        raise PCIError('rank_alpha goes with method="dance" or "rank"; leave it out.')
    if split is None and seed is not None:
        raise PCIError("seed goes with split=; without it nothing is random.")
    if str(cov_type).lower() == "nonrobust":
        raise PCIError('The tests of select_proxies are robust ones; use cov_type="HC0".')
    if str(cov_type).lower() == "hac" and split is not None:
        raise PCIError(
            "A random split would break the serial dependence that HAC errors allow for. Select on "
            "one period with subset= and estimate on another, or use blocks of time as clusters."
        )


def _units_to_split(cov_type: str, cov_kwds: CovKeywords) -> PerRow | None:
    groups = cov_kwds.get("groups") if isinstance(cov_kwds, Mapping) else None
    ways = as_ways(groups) or [groups]
    if len(ways) > 1 or str(cov_type).lower() == "survey":
        raise PCIError(
            "split= draws independent rows or clusters, which a survey's design or two-way "
            'clusters are not. Use cov_type="cluster" with one column as the groups, or select on '
            "one part with subset= and estimate on another."
        )
    return ways[0]


def _split(
    frame: Frame, rows: Array, groups: PerRow, share: float, seed: Seed
) -> tuple[Array, Array]:
    """The rows for selection, and those for estimation. A cluster is never divided."""
    units = np.arange(rows.sum())
    if groups is not None:
        units = pd.factorize(frame.resolve(groups, "groups")[rows], use_na_sentinel=False)[0]
    count = units.max(initial=-1) + 1
    if not 0 < round(share * count) < count:
        raise PCIError(f"split={share!r} of {count} rows or clusters leaves one part empty.")
    order = np.random.default_rng(entropy_of(seed)).permutation(count)
    seen = np.zeros_like(rows)
    seen[rows] = order[units] < round(share * count)
    return seen, rows & ~seen


def _screen(pool: Pool, alpha: float) -> tuple[pd.DataFrame, list[int]]:
    """The evidence of relevance, and the positions of the candidates that show enough."""
    (a_corr, treatment), (y_corr, outcome) = pool.with_treatment, pool.with_outcome
    verdicts = np.array(["", "unrelated to A", "unrelated to Y", "unrelated to A and Y"], object)
    fails = (treatment >= alpha) + 2 * (outcome >= alpha)
    columns = {
        "a_corr": a_corr,
        "a_pvalue": treatment,
        "y_corr": y_corr,
        "y_pvalue": outcome,
        "decision": verdicts[fails],
    }
    index = pd.Index(pool.names, name="candidate")
    return pd.DataFrame(columns, index), np.flatnonzero(fails == 0).tolist()


def _decided(evidence: pd.DataFrame, kept: list[int], choice: Choice) -> Table:
    roles = choice.reasons | dict.fromkeys(choice.w, "W") | dict.fromkeys(choice.z, "Z")
    decisions, sets = evidence.pop("decision").tolist(), np.zeros(len(evidence), int)
    for i, row in enumerate(kept):
        decisions[row], sets[row] = roles[i], choice.passed[i] if choice.passed else 0
    if choice.passed is not None:
        evidence["sets"] = sets
    title = "Partial correlations with the treatment (A) and, given it, the outcome (Y)"
    return table(evidence.assign(decision=decisions), title)


def _caveat(method: str, split: float | None) -> str:
    start = f"The proxies were chosen from the data ({method})"
    if split is None:
        return (
            f"{start}. An interval from the same rows ignores that choice and may be too short; "
            "split= keeps other rows for estimation."
        )
    return f"{start}, on a random {100 * split:g}% of the sample. The rest is kept for estimation."
