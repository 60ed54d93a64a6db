"""From one formula and the mediators' names to a formula without them and one with them."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import replace

from pcireg.errors import FormulaError, PCIError, listed
from pcireg.formula.parser import Term, parse
from pcireg.formula.rewriting import rewritten
from pcireg.formula.text import quoted


def read_mediators(given: object) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise PCIError(f"mediator must be a column's name, or a list of names, not {given!r}.")
    return tuple(dict.fromkeys(names))


def _mentioned(code: str) -> set[str]:
    """The names in a factor, but for those of functions."""
    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError:  # reported when the factor is read
        return set()
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {id(call.func) for call in calls}
    plain = {node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called}
    quoted = [node for call in calls if ast.unparse(call.func) == "Q" for node in call.args]
    return plain | {str(node.value) for node in quoted if isinstance(node, ast.Constant)}


def split(text: str, mediators: Sequence[str], treatment: str | None) -> list[str]:
    """A mediator that has no term of its own in the formula gains a main effect."""
    formula = parse(text)

    def mediators_in(term: Term) -> set[str]:
        return {name for code in term for name in _mentioned(code)}.intersection(mediators)

    named = treatment if isinstance(treatment, str) else formula.tagged_treatment
    if clash := mediators_in(formula.x[0] if named is None else (named,)):
        raise FormulaError(
            f"{listed(clash)} is both a mediator and the treatment. Put the treatment first in the "
            "formula, and name another column as the mediator."
        )
    if clash := mediators_in((formula.outcome,)):
        raise FormulaError(f"{listed(clash)} is in the outcome, so it cannot be a mediator too.")
    for term in (*formula.w, *formula.z):
        if len(term) == 1 and (clash := mediators_in(term)):
            raise FormulaError(
                f"{listed(clash)} is both a mediator and a proxy. Take it out of the proxies; a "
                "product of the two is written with a colon, as in m:w."
            )
    present = {name for term in formula.x if len(term) == 1 for name in mediators_in(term)}
    added = tuple((quoted(name),) for name in mediators if name not in present)
    x, w, z = (
        tuple(term for term in terms if not mediators_in(term))
        for terms in (formula.x, formula.w, formula.z)
    )
    without = replace(formula, x=x, w=w, z=z)
    return [
        text if without == formula else rewritten(without),
        rewritten(replace(formula, x=formula.x + added)),
    ]
