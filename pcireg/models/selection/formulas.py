"""From a formula and its candidates to the formulas for testing and for estimation."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pcireg.data.columns import Array
from pcireg.data.frames import Frame
from pcireg.errors import DataError, FormulaError, listed
from pcireg.formula.design import Design
from pcireg.formula.factors import Factor
from pcireg.formula.parser import Formula, Term, parse
from pcireg.formula.text import quoted
from pcireg.formula.treatment import treatment_factor

_MOST_CANDIDATES = 500


def _code(name: str, frame: Frame) -> str:
    """A candidate as a factor of a formula."""
    if name in frame:
        return quoted(name)
    formula = parse(f"_ ~ {name}")
    if len(formula.codes()) != 1:
        raise FormulaError(f"The candidate {name!r} must be one column or term; list each apart.")
    return formula.codes()[0]


@dataclass(frozen=True)
class CandidateFormula:
    formula: Formula
    codes: dict[str, str]
    """Each candidate's factor, by the name that the user gave."""
    variables: dict[str, frozenset[str]]
    """The data columns behind each factor."""
    treatment: str

    @classmethod
    def of(
        cls, text: str, names: Any, frame: Frame, scope: Mapping[str, Any], treatment: str | None
    ) -> CandidateFormula:
        formula = parse(text)
        if formula.w or formula.z or not formula.intercept:
            raise FormulaError(
                f"{text!r} must be 'outcome ~ treatment + covariates', with an intercept and no "
                "proxies. List those in candidates=."
            )
        is_list = pd.api.types.is_list_like(names, allow_sets=False)
        names = list(names) if is_list else []
        if not (2 <= len(names) <= _MOST_CANDIDATES and all(isinstance(n, str) for n in names)):
            raise FormulaError(f"candidates must be a list of 2 to {_MOST_CANDIDATES} names.")
        codes, known = {n: _code(n, frame) for n in names}, {n: n for n in frame.names}
        factors = {c: Factor(c, known, scope) for c in (*formula.codes(), *codes.values())}
        variables = {code: frozenset(factor.variables) for code, factor in factors.items()}
        own = treatment_factor(formula, factors, treatment)
        taken = {*own.variables, *Factor(formula.outcome, known, scope).variables}
        for name in names:
            if shared := taken & variables[codes[name]]:
                raise FormulaError(
                    f"The candidate {name!r} shares {listed(sorted(shared))} with the outcome, the "
                    "treatment or another candidate. Each must be a separate measurement."
                )
            taken |= variables[codes[name]]
        return cls(formula, codes, variables, own.code)

    @property
    def names(self) -> list[str]:
        return list(self.codes)

    def _covariates_without(self, names: Collection[str]) -> list[Term]:
        used = {variable for name in names for variable in self.variables[self.codes[name]]}
        return [t for t in self.formula.x if all(used.isdisjoint(self.variables[c]) for c in t)]

    def absent(self, proxies: Collection[str]) -> list[str]:
        """The candidates that are neither among these proxies nor in a covariate's term."""
        terms = self._covariates_without(proxies)
        used = {variable for term in terms for code in term for variable in self.variables[code]}
        others = (name for name in self.codes if name not in proxies)
        return [name for name in others if used.isdisjoint(self.variables[self.codes[name]])]

    def chosen(self, w: Sequence[str], z: Sequence[str], adjust: bool = False) -> str:
        """The formula with these proxies. It names its treatment without ``treatment=``.

        With ``adjust`` the other candidates are covariates.
        """
        x = self._covariates_without([*w, *z])
        if adjust:
            x += [(self.codes[name],) for name in self.absent([*w, *z])]
        if x[:1] != [(self.treatment,)]:
            x = [tuple(f"A({c})" if c == self.treatment else c for c in term) for term in x]
        w_terms, z_terms = (tuple((self.codes[name],) for name in role) for role in (w, z))
        return replace(self.formula, x=tuple(x), w=w_terms, z=z_terms).written()

    def pooled(self) -> str:
        """The formula with every candidate as W."""
        return self.chosen(self.names, [])

    def columns(self, design: Design) -> Array:
        """The candidates' values, in the order of `names`."""
        treatment, terms = design.treatment, design.layout.terms("w")
        if treatment.levels is not None:
            treatment.require_binary("select_proxies")
        if wide := [name for name, code in self.codes.items() if terms.count((code,)) != 1]:
            raise DataError(
                f"The candidate {listed(wide)} has several columns once coded. Give it as numbers, "
                "or as one contrast such as I(stage == 'IV')."
            )
        order = [terms.index((code,)) for code in self.codes.values()]
        return design.whole("select_proxies").raw("w")[:, order]

    def notes(self) -> list[str]:
        moved = [n for n in self.codes if len(self._covariates_without([n])) < len(self.formula.x)]
        note = (
            f"Taken out of the covariates for the tests: {', '.join(moved)}, with every term that "
            "holds them. In the formula, those that were not chosen are covariates again."
        )
        return [note] if moved else []
