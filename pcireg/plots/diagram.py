"""A causal diagram: the user's own, or the one that a model assumes."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from pcireg.errors import PCIError, UnavailableError
from pcireg.graphs.check import GraphCheck
from pcireg.graphs.drawing import Drawing, Places, drawing_of_graph, drawing_of_model, places
from pcireg.graphs.reading import GraphLike, read_graph
from pcireg.models.base import Model
from pcireg.plots.axes import axes
from pcireg.results.assumed import assumptions_of
from pcireg.results.base import Results
from pcireg.results.describe import sample_facts
from pcireg.results.record import Description

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

_WIDTH, _MOST_LINES = 20, 4
_FILLS = {"A": "#dceaf5", "Y": "#dceaf5", "W": "#fdeccb", "Z": "#dff0d8"}
_BENDS = (0.0, 0.2, -0.2, 0.35, -0.35, 0.5, -0.5)
_CLEARANCE = np.array([0.11, 0.09])
"""About half a node's width and height, in a diagram of few nodes."""


def _drawing(thing: Any, confounder: str) -> Drawing:
    if not isinstance(confounder, str):
        raise PCIError(f"confounder must be a name, not {confounder!r}.")
    if isinstance(thing, Model):
        model, description = thing, Description(thing._title, "", "", sample_facts(thing._design))
    elif isinstance(thing, Results):
        model, description = thing.model, thing._record.description
    elif confounder != "unmeasured":
        raise PCIError("confounder names the U of a model; a graph has its own names.")
    elif isinstance(thing, GraphCheck):
        return thing._drawing()
    else:
        return drawing_of_graph(read_graph(thing))
    if (assumed := assumptions_of(model, description)) is None:
        raise UnavailableError(f"{description.method} states no diagram; draw a graph of your own.")
    drawing = drawing_of_model(assumed, description.facts, confounder)
    if confounder != "unmeasured" and "U" not in drawing.graph.marks:
        raise PCIError("This model's diagram has no hidden confounder; leave out confounder.")
    return drawing


def _bend(start: str, end: str, at: Places, scale: float, is_bidirected: bool) -> float:
    """The slightest curve that keeps clear of the other nodes. A ``<->`` is never straight."""
    first, last = np.array(at[start]), np.array(at[end])
    others = np.array([place for node, place in at.items() if node not in (start, end)])
    t, (dx, dy) = np.linspace(0, 1, 25)[:, None], last - first

    def clearance(bend: float) -> float:
        control = (first + last) / 2 + bend * np.array([dy, -dx])
        curve = (1 - t) ** 2 * first + 2 * t * (1 - t) * control + t**2 * last
        gaps = np.abs(curve[:, None] - others.reshape(-1, 2)) / (scale * _CLEARANCE)
        is_inside = np.all(np.abs(curve - 0.5) < 0.62)
        return gaps.max(axis=-1).min(initial=1.0) if is_inside else 0.0

    return max(_BENDS[is_bidirected:], key=clearance)


def _node(ax: Axes, drawing: Drawing, node: str, at: Places, scale: float) -> Text:
    role, is_hidden = drawing.roles.get(node, ""), "latent" in drawing.graph.marks[node]
    name = drawing.names.get(node, "" if node == role else node)
    lines = textwrap.wrap(name, _WIDTH, max_lines=_MOST_LINES, placeholder=" ...")
    fill = "white" if is_hidden else _FILLS.get(role[:1], "0.93")
    border = ":" if is_hidden else "-"
    return ax.text(
        *at[node], "\n".join(filter(None, [role, *lines])), ha="center", va="center",
        parse_math=False, fontsize=10 * scale, zorder=4,
        bbox={"boxstyle": "round,pad=0.5", "fc": fill, "ec": "0.2", "ls": border},
    )  # fmt: skip


def draw(drawing: Drawing, ax: Axes | None = None) -> Axes:
    graph, at = drawing.graph, places(drawing.graph)
    crowding = max(1.0, (len(at) / 8) ** 0.5)
    scale = 1 / crowding**0.5
    ax = axes(ax, (6.4 / scale, 4.2 / scale))
    boxes = {node: _node(ax, drawing, node, at, scale).get_bbox_patch() for node in at}
    for sign, edges in (("->", graph.arrows), ("<->", graph.bidirected)):
        for start, end in edges:
            fails = (start, sign, end) in drawing.failing
            is_effect = (drawing.roles.get(start), sign, drawing.roles.get(end)) == ("A", "->", "Y")
            arrow = {
                "arrowstyle": "-|>" if sign == "->" else "<|-|>",
                "connectionstyle": f"arc3,rad={_bend(start, end, at, 1 / crowding, sign != '->')}",
                "color": "C3" if fails else "C0" if is_effect else "0.25",
                "linewidth": 2.6 if fails else 1.6 if is_effect else 1.0,
                "linestyle": "--" if (start, end) in drawing.dashed else "-",
                "patchA": boxes[start],
                "patchB": boxes[end],
                "mutation_scale": 14 * scale,
            }
            # An arrow is cut at its boxes, whose size is known only once they are drawn.
            ax.annotate("", at[end], at[start], arrowprops=arrow, zorder=5 + fails)
    if drawing.caption:
        text = textwrap.fill(drawing.caption, 80, max_lines=2, placeholder=" ...")
        colour = "C3" if drawing.failing else "0.3"
        ax.text(0.5, -0.25, text, ha="center", va="center", color=colour, parse_math=False)
    ax.set(xlim=(-0.18, 1.18), ylim=(-0.3 if drawing.caption else -0.16, 1.16))
    ax.set_axis_off()
    return ax


def dag(
    model: Model[Results] | Results | GraphCheck | GraphLike,
    *,
    confounder: str = "unmeasured",
    ax: Axes | None = None,
) -> Axes:
    """A causal diagram. Its assumptions lie in the arrows that are absent.

    Hidden variables have dotted borders. In a model's diagram, dashed arrows are allowed but not
    needed, and the covariates may point to every variable.

    Parameters
    ----------
    model : Model, Results, GraphCheck or graph
        A model, unfitted, fitted or loaded, gives the diagram that it assumes. A graph, in any
        form that `check_graph` takes, is drawn at its own positions if every node has one. What
        `check_graph` returns adds the roles, and in red the first path that breaks an assumption.
    confounder : str
        What to call a model's U.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> model = pci.ols2s("y ~ a + x | w | z", pci.datasets.linear(100, seed=0).data)
    >>> ax = pci.plots.dag(model, confounder="severity")
    >>> ax = pci.plots.dag("dag { u [latent]; u -> {a y}; a -> m -> y }")
    """
    return draw(_drawing(model, confounder), ax)
