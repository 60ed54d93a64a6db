"""The report's sections on one fit: its details, curves, diagnostics and sensitivity."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import pandas as pd

from pcireg import plots
from pcireg.gmm.intervals import wald_panel
from pcireg.pages import markup
from pcireg.pages.analysis import Analysis
from pcireg.pages.markup import NOTHING, Html
from pcireg.results.curves import Curves
from pcireg.results.many import ManyOutcomesResults
from pcireg.style import Style
from pcireg.tables import Panel, panel_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 40


def can_plot() -> bool:
    return find_spec("matplotlib") is not None


def plotted(analysis: Analysis, draw: Callable[[], Axes], caption: str) -> Html:
    """Left out if the plot refuses this kind of fit."""
    if not can_plot():
        return NOTHING
    return analysis.attempt("", partial(markup.figure, draw, caption)) or NOTHING


def _cut(panel: Panel) -> Html:
    if len(panel.rows) <= _MOST_ROWS:
        return markup.table(panel)
    title = f"{panel.title}, the first {_MOST_ROWS} of {len(panel.rows)} rows"
    return markup.table(Panel(title, panel.header, panel.rows[:_MOST_ROWS], panel.stubs))


def _in_outcome_units(frame: pd.DataFrame, title: str, style: Style) -> Panel:
    cells = {
        name: values if str(name).endswith("pvalue") else values.map(style.number)
        for name, values in frame.items()
    }
    return panel_of(pd.DataFrame(cells), title)


def details(analysis: Analysis, style: Style) -> Html:
    description = analysis.description
    rows = [("Estimator", description.method), ("Formula", description.formula)]
    return markup.table(Panel("", None, [*rows, *style.facts(description.facts)]))


def _survival(results: Any) -> Curves:
    if hasattr(results, "cumulative_hazard"):  # its errors are a bootstrap's
        return results.survival_curves(seed=0, progress=False)
    return results.survival_curves()


def outcomes(analysis: Analysis, alpha: float) -> Html:
    """What would happen under each treatment, where one number does not say it."""
    results: Any = analysis.results
    design = getattr(results.model, "_design", None)
    if hasattr(results, "survival_curves") or hasattr(results, "survival_grid"):
        curves = results  # loaded ones have a grid
        if hasattr(results, "survival_curves"):
            curves = analysis.attempt("curves", partial(_survival, results))
        if curves is None:
            return NOTHING
        at_risk = None if design is None else results
        draw = partial(plots.curves, curves, alpha=alpha, at_risk=at_risk)
        caption = "Survival had everyone received each treatment, with pointwise limits."
        notes = markup.small_print(getattr(curves, "_notes", ()))
        return markup.joined([plotted(analysis, draw, caption), notes])
    if hasattr(results, "gaps"):
        both = plotted(
            analysis, partial(plots.synthetic, results), "The unit and its synthetic control."
        )
        return markup.joined(
            [both, plotted(analysis, partial(plots.gaps, results), "Their difference.")]
        )
    if design is None or design.treatment.is_binary:
        return NOTHING
    caption = "The mean outcome had everyone received each treatment, with pointwise limits."
    return plotted(analysis, partial(plots.potential_outcomes, results, alpha=alpha), caption)


def diagnostics(analysis: Analysis, style: Style) -> Html:
    description, found = analysis.description, analysis.diagnostics
    parts = [markup.table(Panel("", None, list(description.checks.items())))]
    parts += [_cut(panel_of(frame, name)) for name, frame in description.tables.items()]
    if found is None:
        return markup.joined(parts)
    adjustment = getattr(found, "adjustment", None)
    for panel in found.summary()._panels[1:]:
        if adjustment is not None and panel.title == adjustment._title:
            panel = _in_outcome_units(adjustment, panel.title, style)
        parts.append(_cut(panel))
    parts.append(markup.bullets(found.notes))
    if hasattr(found, "associations") and len(found.associations) <= _MOST_ROWS:
        caption = "Each proxy's partial correlations."
        parts.append(plotted(analysis, partial(plots.associations, found), caption))
    if hasattr(found, "balance"):
        caption = "Differences between the arms, before and after weighting."
        parts.append(plotted(analysis, partial(plots.balance, found), caption))
        caption = "The weights in each arm."
        parts.append(plotted(analysis, partial(plots.weights, analysis.results), caption))
    return markup.joined(parts)


def _weak_proxy_set(analysis: Analysis, style: Style, alpha: float) -> Html:
    results = analysis.results
    action = partial(results.weak_proxy_conf_set, alpha, robust=results.cov_type != "nonrobust")
    if (found := analysis.attempt("the confidence set for weak proxies", action)) is None:
        return NOTHING
    pieces = (f"from {style.number(low)} to {style.number(high)}" for low, high in found.intervals)
    text = (
        f"runs {' and '.join(pieces)}".replace("inf", "infinity") if found.intervals else "is empty"
    )
    return markup.paragraph(" ".join([f"The {found._title} {text}.", *found._all_notes()]))


def sensitivity(analysis: Analysis, style: Style, alpha: float) -> Html:
    if not analysis.has_proxies:
        return NOTHING
    parts, results = [_weak_proxy_set(analysis, style, alpha)], analysis.results
    found = analysis.attempt("the sensitivity analysis", partial(results.sensitivity, alpha=alpha))
    if found is None:
        return markup.joined(parts)
    points, unseen = found.tipping_points, found.unseen_confounder
    units = (
        "Violations are in standard deviations, given the treatment and covariates. zero_estimate "
        "is the one that brings the estimate to zero, and zero_limit a confidence limit."
    )
    parts.append(_cut(panel_of(points[["zero_estimate", "zero_limit"]], points._title)))
    parts.append(markup.small_print([" ".join([*points._notes, units])]))
    # Wide enough to show the nearest tipping point, if one is in reach.
    reach = min(max(0.2, 1.3 * points["zero_limit"].abs().fillna(1.0).min()), 1.0)
    wide = results.sensitivity([-reach, reach], [-reach, reach], alpha=alpha)
    caption = "The estimate, corrected for direct effects that valid proxies would not have."
    parts.append(plotted(analysis, partial(plots.sensitivity, wide), caption))
    parts.append(markup.table(_in_outcome_units(unseen, unseen._title, style)))
    return markup.joined([*parts, markup.small_print([*unseen._notes, *found._notes])])


def further_estimates(analysis: Analysis, style: Style, alpha: float) -> Html:
    """The tests of many outcomes together; or the coefficients of a fit that names no effect."""
    results, description = analysis.results, analysis.description
    if isinstance(results, ManyOutcomesResults):
        frame = results.summary_frame(alpha)
        tests = (
            frame[["pvalue", "adjusted_pvalue", "nobs"]].sort_values("pvalue").rename(style.label)
        )
        title = f"{analysis.label}: " * bool(analysis.label) + "Tests, smallest p-value first"
        return markup.joined([_cut(panel_of(tests, title)), markup.small_print(frame._notes)])
    panels = (
        wald_panel(
            s.title, results._frame(s.names, alpha, s.exponentiate), alpha, results._df, style
        )
        for s in description.sections
    )
    return NOTHING if description.effects else markup.joined(map(_cut, panels))


def footnotes(analysis: Analysis) -> Html:
    notes, errors = [], analysis.results.cov_type
    if errors in ("jackknife", "HC3") and analysis.diagnostics is not None:
        notes.append(
            f"Only the fit's own estimates have {errors} errors. Its checks, and the regressions "
            "among them, have the sandwich's, which can be smaller."
        )
    if analysis.left_out:
        notes.append(f"Not available for this fit: {'; '.join(analysis.left_out)}.")
    return markup.small_print(notes)
