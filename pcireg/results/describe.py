"""From a fit to the record that its tables are made of."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from pcireg.errors import ExtrapolationWarning, FormulaError, ShortIntervalWarning, listed, warn
from pcireg.formula.design import Design
from pcireg.gmm.fit import EFFECT, Fit, JTest, in_user_units, reported
from pcireg.gmm.solution import Solved
from pcireg.gmm.survey import Strata
from pcireg.gmm.trust import NOTE, degrees_of_freedom
from pcireg.results.record import Description, Record, Section
from pcireg.tables import equals_probability

ESTIMANDS = {
    "ate": "Average treatment effect",
    "att": "Average effect on the treated",
    "atc": "Average effect on the controls",
}
_MOST_NAMED = 8
_HARMLESS_IMBALANCE = 0.1
"""On a chi-square's scale. Its root is about the bias, in standard errors, that it can cause."""
_FAR_OUT_OF_BALANCE = 1.0


def _joined(names: Sequence[str]) -> str:
    rest = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + rest


def contrast_text(design: Design) -> str:
    treatment = design.treatment
    if treatment.levels is not None and not treatment.is_binary:
        return f"each level vs {treatment.levels[0]}"
    return treatment.describe(*treatment.contrasts()[0])


def sample_facts(design: Design) -> dict[str, str]:
    """Roles, contrast and rows, as the head of a summary gives them."""
    treatment, sample = design.treatment, design.sample

    def role(part: str) -> list[str]:
        names = (name for layout in design.layouts for name in getattr(layout.roles, part))
        return list(dict.fromkeys(names))

    own = (treatment.name,) if treatment.is_column else sample.factors[treatment.name].variables
    mediators = design.request.needs.mediators
    own = (*own, *mediators)
    rows = f"{design.n:,} used"
    rows += "".join(f"; {n:,} dropped for {reason}" for reason, n in sample.dropped.items())
    facts = {
        "Outcome": design.layout.formula.outcome,
        "Treatment": f"{treatment.name} ({contrast_text(design)})",
        "Mediator": _joined(mediators),
        "Outcome proxies (W)": _joined(role("w")),
        "Treatment proxies (Z)": _joined(role("z")),
        "Covariates": _joined([name for name in role("x") if name not in own]) or "none",
        "Absorbed": "" if design.absorbed is None else design.absorbed.describe(),
        "Rows": rows + ("" if sample.dropped else "; none dropped"),
    }
    if design.is_weighted:
        source = design.request.reader.numbers["weights"]
        name = source if isinstance(source, str) else "given"
        facts["Sampling weights"] = f"{name} ({design.n * sample.weight_ratio:,.0f} effective rows)"
    return {label: text for label, text in facts.items() if text}


def describe(fit: Fit, method: str) -> Description:
    """What can be said of any stack."""
    design, score = fit.design, fit.stack.score
    formula = design.layout.formula
    description = Description(method, formula.text, formula.outcome, sample_facts(design))
    description.facts["Covariance"] = fit.describe_errors()
    if fit.spread.is_repaired:
        description.notes.append(
            "The two-way covariance was not positive semi-definite, so its negative eigenvalues "
            "were set to zero."
        )
    if isinstance(plan := fit.solution.cov_type.plan, Strata) and plan.is_finite:
        description.notes.append(
            "With fpc the limits are for the estimate that a census would give, which itself "
            "differs by chance from the causal effect. For that effect, leave out fpc."
        )
    for part in reported(fit.solution):
        names = list(part.block.params.names)
        if part.block.name == EFFECT and score is not None:
            description.effects = names
            description.sections.insert(0, Section(ESTIMANDS[score.estimands[0]], names))
        else:
            description.sections.append(Section(part.block.title, names))
    return description


def caveats(description: Description) -> list[str]:
    """The notes that doubt the estimate or its interval, which every table made from it repeats."""
    return [note for note in description.notes if note.startswith(("Weak", NOTE))]


def check_imbalance(
    description: Description,
    worst: tuple[str, float],
    size: float,
    if_uncorrected: str = "",
    or_else: str = "",
) -> None:
    """Warn of what penalised weights leave: the ``worst`` gap in SDs, and a chi-square's ``size``.

    ``if_uncorrected`` is the way out for an estimator with no outcome model to take up the gaps.
    """
    if abs(worst[1]) > _FAR_OUT_OF_BALANCE:
        description.notes.append(
            f"{NOTE}: after weighting, the arms still differ by {abs(worst[1]):.1f} SDs in "
            f"{worst[0]}, so the estimate extrapolates the outcome bridge and is not doubly "
            f"robust here. Keep the rows in which the arms overlap{or_else}."
        )
        warn(ExtrapolationWarning, description.notes[-1])
    if if_uncorrected and size > _HARMLESS_IMBALANCE:
        description.notes.append(
            f"{NOTE}: the penalised weights leave an imbalance (chi-square {size:.2f}), whose bias "
            f"the standard error does not count. Use {if_uncorrected}."
        )
        warn(ShortIntervalWarning, description.notes[-1])


def j_test_text(test: JTest) -> str:
    if not test.df:
        return "none: as many moments as parameters"
    if test.statistic != test.statistic:
        return "not available: too few clusters or rows for the moments' covariance"
    return f"{test.statistic:.3f} on {test.df} df, p {equals_probability(test.pvalue)}"


def make_record(fit: Fit, parts: Sequence[Solved], description: Description, use_t: bool) -> Record:
    """The record of some of a fit's blocks."""
    names, params = in_user_units(parts)
    if len(set(names)) < len(names):
        twice = [name for name, count in Counter(names).items() if count > 1]
        raise FormulaError(
            f"The column name {listed(twice)} clashes with a parameter that the model names "
            f'itself. Rename the column, or write Q("{twice[0]}").'
        )
    n, layout = fit.design.n, fit.design.layout
    return Record(
        description=description,
        names=names,
        params=params,
        covariance=fit.covariance(parts),
        nobs=n,
        cov_type=fit.solution.cov_type.asked,
        use_t=use_t,
        df_model=fit.k - layout.formula.intercept,
        df_resid=n - fit.k,
        df_inference=degrees_of_freedom(fit),
    )
