"""The page itself: which sections, in which order. ``res.report`` finds this module by name."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial

from pcireg import plots
from pcireg.errors import PCIError, check_alpha, silenced
from pcireg.files import write_atomically
from pcireg.graphs.check import GraphCheck
from pcireg.graphs.reading import GraphLike
from pcireg.pages import checks, markup, words
from pcireg.pages.analysis import Analysis
from pcireg.pages.diagram import diagram
from pcireg.pages.markup import Html
from pcireg.reporting.compare import Comparison, Entry, entry_of
from pcireg.results.base import Results
from pcireg.results.estimates import labelled
from pcireg.results.record import Record
from pcireg.style import Labels, Style, read_style
from pcireg.tables import Panel, probability

_LEAVE_OUT = ("jackknife", "HC3")
_SANDWICH_BESIDE = (
    "The regressions have sandwich errors, which may be too short where the fit needed to leave "
    "units out. To report them, fit unconfounded with the same cov_type."
)
_MOST_PLOTTED = 40


def _estimates(comparison: Comparison) -> Html:
    """A table and a forest plot for each scale."""
    style, entries, parts = comparison._style, comparison._entries, []
    rows = [
        (label, str(term), row)
        for label, entry in entries.items()
        for term, row in entry.effects.iterrows()
    ]
    header = [
        "",
        "effect",
        "estimate",
        "std err",
        f"{100 * (1 - comparison._alpha):g}% limits",
        "p",
    ]
    for scale in dict.fromkeys(row["scale"] for _, _, row in rows):
        own = [(label, term, row) for label, term, row in rows if row["scale"] == scale]
        cells = [
            [
                label, style.label(term).removeprefix(f"{scale}: "),
                style.starred(row["estimate"], row["pvalue"]), style.number(row["se"]),
                f"{style.number(row['lower'])} to {style.number(row['upper'])}",
                probability(row["pvalue"]),
            ]
            for label, term, row in own
        ]  # fmt: skip
        parts.append(markup.table(Panel(scale, header, cells, 2)))
        if checks.can_plot() and 1 < len(own) <= _MOST_PLOTTED:
            shown = Comparison(
                {label * (len(entries) > 1): entries[label] for label, _, _ in own},
                comparison._alpha,
                True,
                style,
            )
            draw = partial(plots.forest, shown, effects=[term for _, term, _ in own])
            parts.append(markup.figure(draw, "Each estimate with its interval."))
    others = {
        label: entry
        for label, entry in entries.items()
        if entry.source is None and len(entry.coefficients)
    }
    if others:
        table = Comparison(others, comparison._alpha, False, style).summary()
        parts += [markup.table(table._panels[0]), markup.small_print(table._notes[:1])]
    return markup.joined([*parts, markup.small_print([*comparison._caveats(), *style.notes()])])


def _warnings(analyses: Sequence[Analysis], more: Sequence[str]) -> Html:
    given = [f"{a.label}: " * bool(a.label) + text for a in analyses for text in a.warnings]
    notes = [f"{a.label}: " * bool(a.label) + text for a in analyses for text in a.notes]
    boxes = [markup.paragraph(text, "warning") for text in (*more, *given)]
    return markup.joined([*boxes, markup.bullets(notes)]) or markup.paragraph("None was recorded.")


def _of_one(analysis: Analysis, style: Style, alpha: float, level: int) -> list[Html]:
    sections = {
        "The outcome under each treatment": checks.outcomes(analysis, alpha),
        "Diagnostics": checks.diagnostics(analysis, style),
        "If the proxies are weak or invalid": checks.sensitivity(analysis, style, alpha),
    }
    parts = [markup.section(title, body, level=level) for title, body in sections.items()]
    return [*parts, checks.footnotes(analysis)]


def _write(
    path: str | os.PathLike[str],
    analyses: Sequence[Analysis],
    comparison: Comparison,
    graph: GraphLike | GraphCheck | None,
    title: str | None,
    confounder: str,
) -> None:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path).lower().endswith(
        (".html", ".htm")
    ):
        raise PCIError(
            f'The report is an HTML page, so give a path such as "report.html", not {path!r}. '
            "For a PDF, print the page from a browser."
        )
    if not isinstance(confounder, str) or not isinstance(title, str | None):
        raise PCIError("title and confounder must be text.")
    style, alpha = comparison._style, comparison._alpha
    drawn, faults = diagram(analyses, graph, style, confounder)
    is_single = len(analyses) == 1 and not analyses[0].label
    facts = [checks.details(analyses[0], style)] if is_single else []
    tables = [checks.further_estimates(analysis, style, alpha) for analysis in analyses]
    if is_single and len(comparison._entries) > 1 and analyses[0].results.cov_type in _LEAVE_OUT:
        tables.insert(0, markup.small_print([_SANDWICH_BESIDE]))
    parts = [
        markup.section("Question", words.question(analyses, style, confounder), *facts),
        markup.section("Estimate" if is_single else "Estimates", _estimates(comparison), *tables),
        markup.section("Warnings and notes", _warnings(analyses, faults)),
        markup.section("Diagram", drawn),
        words.assumptions(analyses, style, confounder),
    ]
    for analysis in analyses:
        own = _of_one(analysis, style, alpha, 2 if is_single else 3) if analysis.is_whole else []
        details = checks.details(analysis, style)
        parts += own if is_single else [markup.section(f"The fit: {analysis.label}", details, *own)]
    parts.append(words.methods(analyses, style, alpha))
    parts.append(
        words.versions(
            any(a.is_whole and not hasattr(a.results.model, "_design") for a in analyses)
        )
    )
    if not checks.can_plot():
        parts.append(
            markup.paragraph("The plots are left out: install matplotlib for them.", "small")
        )
    text = markup.page(words.title(analyses, style) if title is None else title, *parts)
    write_atomically(path, text.encode(errors="replace"))


def of_results(
    results: Results,
    path: str | os.PathLike[str],
    graph: GraphLike | GraphCheck | None,
    title: str | None,
    confounder: str,
    alpha: float,
    digits: int | None,
    labels: Labels,
) -> None:
    check_alpha(alpha)
    analysis = Analysis("", labelled(results))
    style = read_style(
        digits, False, labels, results._record.names, analysis.description.facts.items()
    )
    with silenced():  # the page holds the warnings
        entries: dict[str, Entry] = {analysis.description.method: entry_of("", results, alpha)}
        comparison = Comparison(entries | analysis.adjusted(alpha), alpha, True, style)
        _write(path, [analysis], comparison, graph, title, confounder)


def of_comparison(
    comparison: Comparison,
    path: str | os.PathLike[str],
    graph: GraphLike | GraphCheck | None,
    title: str | None,
    confounder: str,
) -> None:
    analyses = []
    for label, entry in comparison._entries.items():
        if isinstance(entry.source, Results):
            analyses.append(Analysis(label, labelled(entry.source)))
        elif entry.source is not None:
            record = entry.source if isinstance(entry.source, Record) else entry.source._record
            analyses.append(Analysis(label, Results(record), is_whole=False))
    if not analyses:
        raise PCIError("A report needs at least one of pcireg's fits; for a table, use as_html().")
    with silenced():
        _write(path, analyses, comparison, graph, title, confounder)
