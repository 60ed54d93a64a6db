"""Generalised linear scores for either stage of a two-stage regression."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from pcireg.data.columns import Array
from pcireg.data.scratch import scratch
from pcireg.errors import listed
from pcireg.formula.chunk import Chunk
from pcireg.formula.layout import Basis
from pcireg.models.two_stage.responses import KnownProducts, Regressors, Response, base_columns
from pcireg.moments.block import Block, RowSlope, Sums, Theta, cross, scaled_rows
from pcireg.moments.links import inverse_link


class Stage(Block):
    """A regression with one or more linear predictors in the same regressors."""

    def __init__(self, name: str, response: Response, regressors: Regressors) -> None:
        self.name, self.response, self.regressors = name, response, regressors
        basis, labels = regressors.basis, response.labels
        if response.family == "multinomial":
            names = tuple(f"{label}.{term}" for label in labels for term in basis.names)
            basis = Basis(names, np.kron(np.eye(len(labels)), basis.to_user))
        self.params = self.instruments = basis

    def coefficients(self, theta: Theta) -> Array:
        """Linear predictors by regressors."""
        return theta[self.name].reshape(len(self.response.labels), -1)

    def on_base(self, theta: Theta) -> Array:
        """Linear predictors by base columns."""
        return self.coefficients(theta) @ self.regressors.matrix(theta).T

    def chain(self, slopes: Array, theta: Theta) -> dict[str, Array]:
        """From derivatives in `on_base` (moments by predictors by columns) to those in blocks."""
        own = self.coefficients(theta)
        jacobians = {self.name: (slopes @ self.regressors.matrix(theta)).reshape(len(slopes), -1)}
        for part in self.regressors.fitted:
            jacobians[part.block] = own[:, part.column] @ slopes @ part.loadings
        return jacobians

    def projected(self, score: Array, information: Array, theta: Theta) -> Sums:
        """The block's sums, from the score and its negative derivative in the base columns."""
        matrix, (count, width) = self.regressors.matrix(theta), score.shape
        slopes = -(matrix.T @ information.reshape(count, width, -1)).reshape(-1, count, width)
        jacobians = self.chain(slopes, theta)
        for part in self.regressors.fitted:  # a fitted regressor is also its own instrument
            jacobians[part.block][part.column :: matrix.shape[1]] += score @ part.loadings
        return (score @ matrix).ravel(), jacobians

    def explain_singular(self) -> str:
        cause = "A level of a covariate may be too rare. Use fewer terms."
        if self.regressors.fitted:
            cause = (
                "A fitted proxy is a combination of the other regressors, so Z says nothing of it "
                "that the rest does not. Use other or fewer proxies."
            )
        return f"{self.title}: the equations do not determine the coefficients. {cause}"


class GLMStage(Stage):
    """The score of a GLM, or of baseline-category logits, given some categorical responses."""

    dispersion: Dispersion | None = None
    known: KnownProducts | None = None

    def __init__(
        self,
        name: str,
        response: Response,
        regressors: Regressors,
        given: Sequence[Response],
        intercepts: Array,
        unit: float,
    ) -> None:
        super().__init__(name, response, regressors)
        self.given, self.intercepts = given, intercepts
        self.linear = response.link == "identity"
        self.weight = None if self.linear else np.eye(len(self.params)) / unit**2

    def start(self, theta: Theta) -> Array:
        if self.dispersion is not None:
            return theta[self.dispersion.pilot.name]
        start = np.zeros((len(self.intercepts), len(self.regressors.basis)))
        start[:, 0] = self.intercepts
        return start.ravel()

    def alpha(self, theta: Theta) -> float:
        """The variance is mean + alpha mean^2. Counts with less than Poisson's get zero."""
        if self.dispersion is None:
            return self.response.alpha or 0.0
        return max(float(theta[self.dispersion.name][0]), 0.0)

    def fitted(self, chunk: Chunk, theta: Theta) -> tuple[Array, Array, Array]:
        """The base columns, the response and its mean, each with the rows last."""
        response, base = self.response, base_columns(chunk, self.given)
        mean = self.on_base(theta) @ base
        if response.offset or response.exposure:
            mean += response.known(chunk)
        if response.link == "log" or (response.link == "logit" and len(mean) == 1):
            mean = inverse_link(response.link, mean)
        elif response.link == "logit":
            largest = np.maximum(mean.max(axis=0), 0.0)
            odds = np.exp(mean - largest)
            mean = odds / (odds.sum(axis=0) + np.exp(-largest))
        return base, response.values(chunk), mean

    def _residuals(self, values: Array, mean: Array, theta: Theta) -> Array:
        alpha = self.alpha(theta)
        return (values - mean) / (1 + alpha * mean) if alpha else values - mean

    def moments(self, chunk: Chunk, theta: Theta) -> Array:
        base, values, mean = self.fitted(chunk, theta)
        residuals, matrix = (
            self._residuals(values, mean, theta)[:, None],
            self.regressors.matrix(theta),
        )
        plain, moments = self.regressors.plain, scratch(len(mean), matrix.shape[1], chunk.n)
        np.multiply(residuals, base[:plain], out=moments[:, :plain])
        np.multiply(residuals, matrix[:, plain:].T @ base, out=moments[:, plain:])
        return moments.reshape(-1, chunk.n).T

    def sums(self, chunk: Chunk, theta: Theta) -> Sums:
        base, values, mean = self.fitted(chunk, theta)
        alpha = self.alpha(theta)
        residuals = self._residuals(values, mean, theta) * chunk.weights
        information, columns = np.empty((len(mean), len(base)) * 2), base.T
        for i, j in combinations_with_replacement(range(len(mean)), 2):
            slope = chunk.weights * self._slope(values, mean, i, j, theta)
            information[i, :, j] = information[j, :, i] = cross(columns, slope, columns)
        totals, jacobians = self.projected(residuals @ base.T, information, theta)
        if self.dispersion is not None and alpha:
            slope = base @ (residuals * mean / (1 + alpha * mean)).T
            jacobians[self.dispersion.name] = -self.regressors.matrix(theta).T @ slope
        return totals, jacobians

    def known_means(self, theta: Theta) -> Sums | None:
        if self.known is None:
            return None
        gram, base, response = self.known
        score = base.T @ gram @ (response - base @ self.on_base(theta)[0])
        return self.projected(score[None], base.T @ gram @ base, theta)

    @property
    def has_row_slopes(self) -> bool:
        return len(self.response.labels) == 1 and self.dispersion is None

    def row_slopes(self, chunk: Chunk, theta: Theta) -> list[RowSlope] | None:
        if not self.has_row_slopes:
            return None
        base, values, mean = self.fitted(chunk, theta)
        columns, own = (self.regressors.matrix(theta).T @ base).T, self.coefficients(theta)[0]
        left = scaled_rows(columns, -self._slope(values, mean, 0, 0, theta))
        terms = [(self.name, left, columns)]
        for part in self.regressors.fitted:
            through = left * own[part.column]
            through[:, part.column] += self._residuals(values, mean, theta)[0]
            terms.append((part.block, through, base.T @ part.loadings))
        return terms

    def _slope(self, values: Array, mean: Array, i: int, j: int, theta: Theta) -> Array | float:
        """The negative derivative of the i-th residual in the j-th linear predictor."""
        if self.response.link == "logit":
            return mean[i] * ((i == j) - mean[j])
        if self.response.link == "log":
            alpha = self.alpha(theta)
            return mean[i] * (1 + alpha * values[i]) / (1 + alpha * mean[i]) ** 2
        return 1.0

    def explain_no_root(self, means: Array, theta: Theta) -> str:
        names, sizes = self.regressors.basis.names, np.abs(self.coefficients(theta)).max(axis=0)
        sizes[0] = 0.0
        largest = [names[i] for i in np.argsort(-sizes) if sizes[i] >= sizes.max() / 2]
        pattern = "takes one value only" if self.response.is_categorical else "is always zero"
        return (
            f"{self.title}: the coefficients run off to infinity, most of all for "
            f"{listed(largest, 4)}. That is separation: {self.response.name!r} {pattern} within "
            "some level or range of the regressors. Merge rare levels, or leave that term out."
        )


class Dispersion(Block):
    """The negative binomial's alpha, from E[(Y - mean)^2 - Y - alpha mean^2] = 0."""

    linear = True
    reported = False

    def __init__(self, name: str, pilot: GLMStage) -> None:
        self.name, self.pilot, self.title = name, pilot, f"Dispersion of {pilot.response.name}"
        self.params = self.instruments = Basis.plain(["alpha"])

    def moments(self, chunk: Chunk, theta: Theta) -> Array:
        _, values, mean = self.pilot.fitted(chunk, theta)
        return ((values - mean) ** 2 - values - theta[self.name] * mean**2).T

    def sums(self, chunk: Chunk, theta: Theta) -> Sums:
        base, values, mean = self.pilot.fitted(chunk, theta)
        alpha, weights = theta[self.name], chunk.weights
        slopes = (-2 * weights * mean * (values - mean + alpha * mean)) @ base.T
        jacobians = self.pilot.chain(slopes[None], theta)
        jacobians[self.name] = -(mean**2 @ weights)[None]
        return ((values - mean) ** 2 - values - alpha * mean**2) @ weights, jacobians
