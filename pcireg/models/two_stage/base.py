"""What `glm2s` and `hazards2s` share: the first stages, and the regressors of the second."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from pcireg.data.columns import Array
from pcireg.data.times import tied
from pcireg.diagnostics.strength import WEAK_BELOW, partial_products, proxy_strength
from pcireg.errors import DataError, IdentificationError, WeakProxyWarning, listed, warn
from pcireg.formula.design import Design
from pcireg.formula.layout import Basis
from pcireg.gmm.fit import Fit
from pcireg.gmm.solution import stack_loadings
from pcireg.models.base import AnyResults, Model
from pcireg.models.bridges.base import require_intercept
from pcireg.models.two_stage.additive_hazards import HazardStage, risk_sets
from pcireg.models.two_stage.families import Profile, ProxyOptions, profile
from pcireg.models.two_stage.follow_up import check_events
from pcireg.models.two_stage.responses import Fitted, Regressors, Response, known_products
from pcireg.models.two_stage.stages import Dispersion, GLMStage, Stage
from pcireg.moments.block import Block
from pcireg.results.first_stage import FirstStage, stage_record
from pcireg.results.record import Description
from pcireg.tables import equals_probability

_LARGEST_MEAN_COUNT = 25
SECOND = "second stage"


def strata_of(design: Design, given: Sequence[Response]) -> list[Array]:
    """The rows in each combination of levels. A level changes a hazard in a way that drifts."""
    cells = np.zeros(design.n, dtype=np.int64)
    for response in given:
        size = len(response.labels) + 1
        level = design.by_row(lambda c, r=response, s=size: np.arange(1, s) @ r.values(c))  # type: ignore[misc]
        cells = np.unique(cells * size + level, return_inverse=True)[1]
    return [np.flatnonzero(cells == cell) for cell in range(cells.max() + 1)]


def hazard_columns(design: Design) -> Array:
    """Part 1 and Z, with the rows last."""
    return np.ascontiguousarray(design.by_row(lambda chunk: chunk.k).T)


def first_regressors(design: Design, given: Sequence[Response] = ()) -> Regressors:
    basis, labels = design.layout.basis("k"), [x for r in given for x in r.labels]
    basis = Basis((*basis.names, *labels), block_diag(basis.to_user, np.eye(len(labels))))
    return Regressors(basis, np.eye(len(basis)))


def second_stage_of(fit: Fit) -> Stage:
    block = fit.solution.solved[SECOND].block
    assert isinstance(block, Stage)
    return block


def first_stages_of(fit: Fit) -> list[Stage]:
    blocks = (fit.solution.solved[f.block].block for f in second_stage_of(fit).regressors.fitted)
    return [block for block in blocks if isinstance(block, Stage)]


class TwoStage(Model[AnyResults]):
    """A regression for each W, whose linear predictor stands in for the confounder."""

    _method: str
    _proxies: ProxyOptions
    _profiles: dict[str, Profile]
    """Start values and units. Any will do, so bootstrap draws keep the sample's."""
    _nuisance: Sequence[Response] = ()
    """Further regressors of the first stages, which are no part of the fitted proxies."""

    def _check_stages(self, design: Design, outcomes: Sequence[Response], more: int = 0) -> None:
        """``more`` counts the first stages that no W term stands for."""
        require_intercept(design, self._method)
        self._proxies.check(design, [r.family for r in outcomes] == ["gaussian"])
        proxies, layout = self._proxies.responses(design), design.layout
        if len(proxies) + more > layout.size("z"):
            names = listed([r.name for r in proxies]) + " and the competing cause" * more
            raise IdentificationError(
                f"{self._method} needs at least as many Z columns as fitted proxies. There are "
                f"{len(proxies) + more} fitted proxies ({names}) and {layout.size('z')} Z "
                f"({listed(layout.names('z'))}). Add Z terms or remove W terms."
            )
        for proxy in proxies:
            if proxy.event is not None:
                if not design.in_memory:
                    raise DataError(
                        f"The censored proxy {proxy.name!r} needs all rows sorted by time, which "
                        "a Dask frame does not allow; pass data.compute()."
                    )
                check_events(design, proxy.event)
        responses = [*outcomes, *proxies]
        self._profiles = profile(design, responses) if responses else {}

    def _intercepts(self, response: Response) -> Array:
        found = self._profiles[response.name]
        means = np.array([found.means[label] for label in response.labels])
        if response.link == "logit":
            means = means / (1 - means.sum())
        return (means if response.link == "identity" else np.log(means)) - found.offset

    def _glm(
        self, name: str, response: Response, regressors: Regressors, given: Sequence[Response]
    ) -> list[Block]:
        """One regression, last, after any blocks that its dispersion needs."""
        unit = sum(self._profiles[response.name].means.values()) if response.link == "log" else 1.0
        rest = response, regressors, given, self._intercepts(response), unit
        stage = GLMStage(name, *rest)
        blocks: list[Block] = [stage]
        if response.family == "negative_binomial" and response.alpha is None:
            pilot = GLMStage(f"{name}: Poisson", *rest)
            stage.dispersion = Dispersion(f"{name}: dispersion", pilot)
            blocks = [pilot, stage.dispersion, stage]
        for block in blocks:
            block.reported = block.name == SECOND
            block.title = "Second stage" if name == SECOND else f"First stage: {response.name}"
        return blocks

    def _censored(self, design: Design, proxy: Response, given: Sequence[Response]) -> Stage:
        whole, columns = design.whole(), hazard_columns(design)
        if self._nuisance:
            columns = np.vstack([columns, *(terms.values(whole) for terms in self._nuisance)])
        if proxy.offset is not None:
            columns = np.vstack([columns, proxy.known(whole)])
        time = tied(design.by_row(lambda chunk: proxy.values(chunk)[0]))
        sets = risk_sets(strata_of(design, given), time, whole.weights, columns)
        event = whole.extra(proxy.event or "")
        regressors = first_regressors(design, self._nuisance)
        stage = HazardStage(f"W: {proxy.name}", proxy, regressors, sets, event)
        stage.title, stage.reported = f"First stage: {proxy.name}", False
        return stage

    def _first_stages(
        self, design: Design, outcome: Sequence[Response] = ()
    ) -> tuple[list[Block], list[Stage]]:
        """All their blocks, and the regressions among them. Each is given every categorical
        variable but its own, since the confounder's model holds at their reference levels."""
        proxies = self._proxies.responses(design)
        blocks: list[Block] = []
        stages: list[Stage] = []
        for proxy in proxies:
            given = [r for r in (*outcome, *proxies) if r.is_categorical and r is not proxy]
            if proxy.family == "hazards":
                blocks.append(self._censored(design, proxy, given))
            else:
                given += self._nuisance
                regressors = first_regressors(design, given)
                blocks += self._glm(f"W: {proxy.name}", proxy, regressors, given)
                assert isinstance(blocks[-1], GLMStage)
                blocks[-1].known = None if self._nuisance else known_products(design, proxy, given)
            assert isinstance(blocks[-1], Stage)
            stages.append(blocks[-1])
        return blocks, stages

    def _origin_and_scale(self, design: Design, stage: Stage) -> tuple[float, float]:
        """They bring a fitted proxy near to zero and one, whatever its units."""
        response, layout = stage.response, design.layout
        if isinstance(stage, HazardStage):
            return 0.0, float(sum(s.followed @ s.weights for s in stage.strata)) / design.n
        origin = float(self._intercepts(response).sum())
        if response.family != "gaussian" or response.columns is None:
            return origin, 1.0
        return origin, float(layout.scale[layout.positions("w")[response.columns[0]]])

    def _second_regressors(
        self, design: Design, stages: Sequence[Stage], given: Sequence[Response] = ()
    ) -> Regressors:
        """Part 1, each fitted proxy, and the indicators of ``given``."""
        layout, labels = design.layout, [label for r in given for label in r.labels]
        x, k, basis = layout.size("x"), layout.size("k"), layout.basis("x")
        names = (*basis.names, *(f"fitted({s.response.name})" for s in stages), *labels)
        to_user = block_diag(basis.to_user, np.eye(len(names) - x))
        fixed, fitted = np.zeros((k + len(labels), len(names))), []
        fixed[:x, :x], fixed[k:, x + len(stages) :] = np.eye(x), np.eye(len(labels))
        for column, stage in enumerate(stages, x):
            origin, scale = self._origin_and_scale(design, stage)
            # Only part 1 and Z, so that whatever the stage was given is at its reference level.
            loadings = np.pad(stage.regressors.fixed[:k], ((0, len(labels)), (0, 0)))
            summed = np.tile(loadings, len(stage.response.labels))
            fitted.append(Fitted(column, stage.name, scale * summed))
            fixed[0, column] = to_user[0, column] = -origin * scale
            to_user[column, column] = scale
        return Regressors(Basis(names, to_user), fixed, tuple(fitted))

    def _first_stage(self, fit: Fit, use_t: bool) -> FirstStage:
        solved, stages = fit.solution.solved, first_stages_of(fit)
        fits = (replace(fit, k=len(stage.params)) for stage in stages)
        pairs = zip(fits, stages, strict=True)
        return FirstStage(
            [stage_record(f, solved[s.name], s.response.name, use_t) for f, s in pairs]
        )

    def _check_proxies(self, fit: Fit, description: Description) -> None:
        if fit.design.layout.size("w"):
            proxy_strength(fit.design)  # refuses a W that is a copy of Z
        statistic, df = _rank_test(fit)
        description.checks["Proxy strength"] = (
            f"first-stage Wald {statistic:.2f} on {df} df, "
            f"p {equals_probability(float(chdtrc(df, statistic)))}; F = {statistic / df:.2f}"
        )
        if statistic / df < WEAK_BELOW:
            message = (
                f"Weak proxies: Z barely moves the fitted proxies (F = {statistic / df:.2f}, below "
                f"{WEAK_BELOW:g}), so the estimate may be biased and its interval too short. Use "
                "fewer or stronger proxies."
            )
            if any(stage.response.family == "multinomial" for stage in first_stages_of(fit)):
                message += (
                    " The logits of a multinomial W are summed and may cancel; make an extreme "
                    "level its reference, with C(w, Treatment(...))."
                )
            warn(WeakProxyWarning, message)
            description.notes.append(message)

    def _describe_stages(self, fit: Fit, description: Description) -> None:
        description.checks.pop(
            "Hansen's J test", None
        )  # extra Z columns add no moment to either stage
        stages = first_stages_of(fit)
        texts = (f"{stage.response.name}: {self._family_text(fit, stage)}" for stage in stages)
        description.facts["First stage"] = "; ".join(texts)
        terms = fit.design.layout.terms("w")
        for response in (stage.response for stage in stages):
            if response.columns and len(term := terms[response.columns[0]]) == 1:
                self._note_kind(response, "proxy_family", description, terms.count(term) > 1)
        regressions = [s for s in (*stages, second_stage_of(fit)) if isinstance(s, GLMStage)]
        if any(sum(r.is_categorical for r in stage.given) > 1 for stage in regressions):
            description.notes.append(
                "A stage holds several categorical variables with no products between them. That "
                "is exact if the confounder is normal about its mean, and otherwise approximate."
            )

    def _family_text(self, fit: Fit, stage: Stage) -> str:
        response, sources = stage.response, fit.design.request.reader.numbers
        text = f"{response.family.replace('_', ' ')}, {response.link} link"
        if isinstance(stage, HazardStage):
            text = f"additive hazards, {stage.event.sum():,.0f} events"
        elif isinstance(stage, GLMStage) and response.family == "negative_binomial":
            how = "given" if stage.dispersion is None else "estimated"
            text += f", alpha = {stage.alpha(fit.theta):.4g} ({how})"
        for kind, role in (("offset", response.offset), ("exposure", response.exposure)):
            if role is not None:
                text += f", {kind} {sources[role] if isinstance(sources[role], str) else 'given'}"
        return text

    def _note_kind(
        self, response: Response, option: str, description: Description, several: bool = False
    ) -> None:
        """``several`` says that the response is one of several columns of a term."""
        found = self._profiles[response.name]
        # Whole numbers far from zero are measurements, such as a blood pressure.
        is_small = 0 <= found.low <= 1 and max(found.means.values()) <= _LARGEST_MEAN_COUNT
        if response.family == "gaussian" and found.is_whole and is_small:
            kind, other = "like a count", "poisson"
            if found.is_binary:
                kind, other = "binary", "multinomial" if several else "binomial"
            description.notes.append(
                f"{response.name!r} looks {kind}, and was fitted as gaussian, with a mean "
                f'that is linear in the confounder. The alternative is {option}="{other}".'
            )


def _rank_test(fit: Fit) -> tuple[float, int]:
    """Wald's test, with the fit's covariance, that Z leaves some mix of fitted proxies unmoved.

    For one proxy it tests the coefficients of Z; for more it follows Kleibergen and Paap (2006).
    """
    layout, fitted = fit.design.layout, second_stage_of(fit).regressors.fitted
    z, count, size = layout.parts["z"], len(fitted), layout.size("z")
    root = np.linalg.cholesky(partial_products(layout)[z, z]).T
    slopes, loadings = [], []
    for part in fitted:
        solved = fit.solution.solved[part.block]
        picked = root @ part.loadings[layout.size("x") : layout.size("k")]
        slopes.append(picked @ solved.params)
        loadings.append({name: picked @ matrix for name, matrix in solved.influence.items()})
    covariance = fit.spread.of(stack_loadings(loadings)) * fit.scale
    values, axes = np.linalg.eigh(np.einsum("iaja->ij", covariance.reshape((count, size) * 2)))
    whiten = (axes / np.sqrt(np.maximum(values, 1e-14 * values[-1]))).T
    left, _, right = np.linalg.svd(whiten @ slopes)
    weakest = np.kron(left[:, -1] @ whiten, right[count - 1 :])
    gaps = weakest @ np.concatenate(slopes)
    return float(gaps @ np.linalg.pinv(weakest @ covariance @ weakest.T) @ gaps), len(gaps)
