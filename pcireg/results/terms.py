"""The terms behind the parameters' names, which a saved file keeps when the design is gone."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pcireg.data.columns import Array
from pcireg.errors import FormulaError, PCIError, UnavailableError, listed
from pcireg.formula.parser import parse
from pcireg.results.record import Record

_SUFFIX_END = re.compile(r"\](?=$|:|\.\w|\)$)")


def _codes(formula: str) -> list[str]:
    """The factors with square brackets of their own, the longest first."""
    with suppress(FormulaError):
        return sorted((c for c in parse(formula).codes() if "[" in c), key=len, reverse=True)
    return []


def _term_of(name: str, codes: Sequence[str]) -> str:
    """The name without the levels and column numbers that follow each factor."""
    term, start = "", 0
    while (opened := name.find("[", start)) >= 0:
        starts = ((opened - code.index("["), code) for code in codes)
        own = next((at + len(c) for at, c in starts if at >= start and name.startswith(c, at)), 0)
        closed = None if own else _SUFFIX_END.search(name, opened)
        if closed is None:
            stop = own or opened + 1
            term, start = term + name[start:stop], stop
        else:
            term, start = term + name[start:opened], closed.end()
    return term + name[start:]


def terms_of(record: Record) -> dict[str, list[int]]:
    """Each term's positions among the parameters. A multinomial's spans all its equations."""
    codes = _codes(record.description.formula)
    terms: dict[str, list[int]] = {}
    for position, name in enumerate(record.names):
        terms.setdefault(_term_of(name, codes), []).append(position)
    return terms


def without_repeats(record: Record, rows: list[int]) -> list[int]:
    """The positions, less any whose estimate and error both follow from the others'.

    Plans share coefficients in this way. Too few clusters tie the errors alone, and all then stay.
    """
    from scipy.linalg.lapack import dpstrf

    covariance = record.covariance[np.ix_(rows, rows)]
    se = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    if not (np.isfinite(covariance).all() and se.all()):
        return rows
    correlations, z = covariance / se / se[:, None], record.params[rows] / se
    order, rank = dpstrf(correlations, tol=1e-12)[1:3]
    kept = np.sort(order[:rank] - 1)
    implied = correlations[:, kept] @ np.linalg.solve(correlations[np.ix_(kept, kept)], z[kept])
    return [rows[i] for i in kept] if np.allclose(implied, z, atol=1e-6) else rows


def factor_coding(record: Record, model: Any, term: str) -> tuple[Sequence[Any], Array, list[int]]:
    """A factor's levels, their values in each of its columns, and those columns' positions."""
    design, terms = getattr(model, "_design", None), terms_of(record)
    if not isinstance(term, str) or term not in terms:
        raise PCIError(f"There is no term {term!r}; the terms are {listed(terms, 20)}.")
    if design is None:
        raise UnavailableError(
            "Pairwise tests need the factor's coding, which first stages and saved files lack. "
            "Use t_test with the difference of two parameters."
        )
    names = [record.names[position] for position in terms[term]]
    for coding in (layout.coding for layout in design.layouts):
        for product in coding.products:
            if len(product.factors) != 1 or product.factors[0][1] is None:
                continue
            code, contrast = product.factors[0]
            prefix, own = term.removesuffix(code), coding.names[product.start : product.stop]
            if [prefix + name for name in own] == names:
                return coding.levels[code], contrast.T, terms[term]
    raise PCIError(
        f"{term!r} is not a single factor of one equation with a coefficient for each of its "
        "columns, so it has no pairs of levels. Use t_test, or effect(contrast=...)."
    )
