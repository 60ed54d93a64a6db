"""The columns of one formula, and the change of basis from the user's units to inner ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pcireg.data.columns import Array
from pcireg.formula.coding import Coding
from pcireg.formula.factors import Factor
from pcireg.formula.parser import Formula, Term
from pcireg.formula.roles import Roles
from pcireg.formula.treatment import Treatment

USER_ORDER = {"x": "x", "w": "w", "z": "z", "h": "xw", "k": "xz"}


@dataclass(frozen=True)
class Basis:
    """Named coefficients: ``to_user @ inner`` gives them in the user's units.

    Equally, ``user's columns @ to_user`` are the inner columns.
    """

    names: tuple[str, ...]
    to_user: Array

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def plain(cls, names: Sequence[str]) -> Basis:
        return cls(tuple(names), np.eye(len(names)))

    def prefixed(self, prefix: str) -> Basis:
        return Basis(tuple(prefix + name for name in self.names), self.to_user)


@dataclass(frozen=True)
class Layout:
    """Inner columns are ``((coded - center) * scale) @ mixing``, in the order W, X, Z.

    Parts are "x" (part 1), "w", "z", "h" (W and part 1) and "k" (part 1 and Z).
    """

    formula: Formula
    roles: Roles
    factors: Mapping[str, Factor]
    treatment: Treatment
    coding: Coding
    kept: Array
    """Positions among the coded columns of those that are not redundant."""
    center: Array
    scale: Array
    mixing: Array | None = None
    """None unless columns were dropped or made orthogonal."""
    gram: Array = field(default_factory=lambda: np.empty((0, 0)))
    """Weighted mean products of the inner columns and, last, of the outcome less `y_center`."""
    y_center: float = 0.0
    """The outcome's weighted mean, or zero in a model with no intercept."""
    entangled: frozenset[str] = frozenset()
    """Columns whose coefficients change meaning because another was dropped."""
    parts: dict[str, slice] = field(init=False)

    def __post_init__(self) -> None:
        x = self.coding.parts["x"]
        w_end, x_end = (int(end) for end in np.searchsorted(self.kept, [x.start, x.stop]))
        ends = {"w": (0, w_end), "x": (w_end, x_end), "z": (x_end, len(self.kept))}
        ends |= {"h": (0, x_end), "k": (w_end, len(self.kept))}
        object.__setattr__(self, "parts", {part: slice(*pair) for part, pair in ends.items()})

    @classmethod
    def plain(
        cls,
        formula: Formula,
        roles: Roles,
        factors: Mapping[str, Factor],
        treatment: Treatment,
        coding: Coding,
    ) -> Layout:
        """Every coded column, in the user's units."""
        width = len(coding.names)
        as_coded = np.arange(width), np.zeros(width), np.ones(width)
        return cls(formula, roles, factors, treatment, coding, *as_coded)

    def uncentred(self) -> Layout:
        return Layout.plain(self.formula, self.roles, self.factors, self.treatment, self.coding)

    def size(self, part: str) -> int:
        return self.parts[part].stop - self.parts[part].start

    def products(self, left: str, right: str) -> Array:
        """A block of `gram`; the part "y" is the centred outcome."""
        parts = self.parts | {"y": slice(-1, None)}
        return self.gram[parts[left], parts[right]]

    def to_inner(self, coded: Array) -> Array:
        """Transform coded columns, held in rows. Overwrites its argument."""
        coded -= self.center[:, None]
        coded *= self.scale[:, None]
        return coded if self.mixing is None else self.mixing.T @ coded

    def positions(self, part: str) -> Array:
        """Where a part's columns stand among the coded ones, part 1 first."""
        return np.concatenate([self.kept[self.parts[piece]] for piece in USER_ORDER[part]])

    def names(self, part: str) -> tuple[str, ...]:
        return tuple(self.coding.names[i] for i in self.positions(part))

    def terms(self, part: str) -> list[Term]:
        """The term behind each of `names`."""
        terms = [p.term for p in self.coding.products for _ in range(p.start, p.stop)]
        return [terms[i] for i in self.positions(part)]

    def involves_treatment(self, part: str) -> Array:
        """For each of `names`, whether it changes with the treatment."""
        changing = set(self.treatment.factors)
        return np.array([bool(changing.intersection(term)) for term in self.terms(part)], bool)

    def basis(self, part: str) -> Basis:
        """For "x", "h" or "k": the way from coefficients on inner columns to the user's."""
        rows, columns = self.positions(part), self.parts[part]
        if self.mixing is None:
            mixing = (rows[:, None] == np.arange(columns.start, columns.stop)).astype(float)
        else:
            mixing = self.mixing[rows, columns]
        to_user = mixing * self.scale[rows, None]
        if self.formula.intercept:
            to_user[0] -= self.center[rows] @ to_user
        return Basis(self.names(part), to_user)

    def constant(self, part: str) -> Array:
        """Inner coefficients that give the constant one; zeros if there is no intercept."""
        coefficients = np.zeros(self.size(part))
        if self.formula.intercept:
            coefficients[self.parts["x"].start - self.parts[part].start] = 1.0
        return coefficients
