"""The forecast covariance M P Mᵀ + Q, as products with vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.analysis.kalman_gain import Gain
from jaxda.analysis.redundancy import Redundancy
from jaxda.core.covariance.base import AbstractCovariance
from jaxda.core.flat import FlatSystem, Linear
from jaxda.core.measurement import Measurement
from jaxda.core.operators import Select
from jaxda.core.time.cycle import Cycle
from jaxda.filters.krylov.estimate import KrylovEstimate
from jaxda.linalg.guards import safe_sqrt
from jaxda.linalg.iterative.lanczos import Operator
from jaxda.linalg.iterative.lbfgs import LimitedMemory
from jaxda.linalg.rounding import Rounding
from jaxda.linalg.tangent import linearize

PROBES = 61  # a prime, so that a stencil on a grid seldom meets one probe twice


def transpose(linear: Callable[[Array], Array], like: Float[Array, " n"]) -> Operator:
    """The adjoint of a linear map of vectors such as `like`."""
    adjoint = jax.linear_transpose(linear, like)
    return lambda vector: adjoint(vector)[0]


class Term(NamedTuple):
    """A covariance L Lᵀ, known by products with it and with L, which has `width` columns."""

    multiply: Operator
    root: Callable[[Float[Array, " width"]], Float[Array, " n"]]
    width: int

    @classmethod
    def of_error(cls, error: AbstractCovariance, weight: Float[Array, ""]) -> "Term":
        """A model error, times a `weight` of 0 or 1."""
        return cls(lambda v: weight * error.mv(v), lambda z: weight * error.sqrt_mv(z), error.rank)

    @classmethod
    def of_guess(cls, cov: LimitedMemory, M: Linear) -> "Term":
        """The part of an L-BFGS covariance outside its factor, carried forward by M."""
        adjoint, std = transpose(M, cov.factor[:, 0]), safe_sqrt(cov.scale)
        return cls(
            lambda v: M(cov.guess(adjoint(v))), lambda z: M(std * cov.project(z)), len(cov.factor)
        )

    def variances(self, probe: Float[Array, " k"], H: Callable = lambda x: x) -> Array:
        """The diagonal of H L Lᵀ Hᵀ, from a count sketch of L's columns (Charikar et al., 2002).

        Probe j sums, with random signs, the columns whose index is j modulo `PROBES`. A row is
        exact if no two of its entries fall in one probe, and unbiased otherwise.
        """
        signs, groups = jnp.resize(jnp.sign(probe), (self.width,)), jnp.arange(self.width) % PROBES

        def squares(group: Array) -> Array:
            return H(self.root(jnp.where(groups == group, signs, 0))) ** 2

        probes = jnp.arange(min(self.width, PROBES))
        total = jnp.zeros_like(jax.eval_shape(squares, probes[0]))
        return jax.lax.scan(lambda total, j: (total + squares(j), None), total, probes)[0]


class Forecast(NamedTuple):
    """The covariance Z Zᵀ, for Z = `factor`, plus each of `terms`."""

    factor: Float[Array, "n p"]
    terms: list[Term]

    @classmethod
    def of(cls, model: FlatSystem, estimate: KrylovEstimate, cycle: Cycle) -> "Forecast":
        """The covariance that an update starts from: P itself, if no forecast came before it."""
        origin, source, moved = estimate.origin, estimate.source, estimate.moved
        weight = moved.astype(model.dtype)
        terms = [Term.of_error(error, weight) for error in model.model_errors(origin, cycle)]

        def advance(x: Float[Array, " n"]) -> Float[Array, " n"]:
            return jax.lax.cond(moved, lambda x: model.propagate(x, cycle), lambda x: x, x)

        if source.left.size:
            terms.append(Term.of_guess(source, linearize(advance, origin)[1]))
        return cls(source.factor, terms)

    def multiply(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """The product with a vector."""
        low_rank = self.factor @ (vector @ self.factor)
        return sum((term.multiply(vector) for term in self.terms), low_rank)


class Problem(NamedTuple):
    """One cycle's analysis, linearized about the forecast.

    Attributes:
        probe: Standard normal numbers, as many as the states or the sensors, whichever is more.
        innovation_variance: The diagonal of S = H Pf Hᵀ + R.
        joint: log det S + dᵀ S⁻¹ d, where S is small enough to write out.
    """

    estimate: KrylovEstimate
    forecast: Forecast
    measurement: Measurement
    innovation: Float[Array, " m"]
    H: Linear
    adjoint: Operator
    probe: Float[Array, " k"]
    innovation_variance: Float[Array, " m"]
    joint: Float[Array, ""] | None

    @classmethod
    def of(
        cls, model: FlatSystem, estimate: KrylovEstimate, cycle: Cycle, iterations: int
    ) -> "Problem":
        """The problem of updating `estimate`, for a filter that takes this many iterations."""
        measurement = Measurement.of(model, cycle, at=estimate.mean)
        innovation, H = measurement.linearize(estimate.mean)
        forecast, adjoint = Forecast.of(model, estimate, cycle), transpose(H, estimate.mean)
        probe = estimate.probe(max(model.size, len(innovation)))
        parts = estimate, forecast, measurement, innovation, H, adjoint, probe
        return cls(*parts, *cls(*parts, measurement.noise.diag(), None)._moments(iterations))

    def innovation_cov(self, vector: Float[Array, " m"]) -> Float[Array, " m"]:
        """The product of S = H Pf Hᵀ + R with a vector."""
        spread = self.H(self.forecast.multiply(self.adjoint(vector)))
        return spread + self.measurement.noise.mv(vector)

    def _moments(self, iterations: int) -> tuple[Float[Array, " m"], Array | None]:
        """`innovation_variance` and `joint`, from the other fields."""
        d, noise = self.innovation, self.measurement.noise
        if len(d) <= max(PROBES, iterations):
            S = jax.vmap(self.innovation_cov)(jnp.eye(len(d), dtype=d.dtype))
            spread, size = safe_sqrt(jnp.diagonal(S)), jnp.abs(self.measurement.values)
            rounding = Rounding.of(spread, size, squared=True)
            redundancy = Redundancy.in_covariance(S, noise, d, lambda: rounding)
            return jnp.diagonal(S), Gain.of(S[:0], S, redundancy).joint(d)
        if isinstance(self.measurement.model.system.observe, Select):
            return self.H(self.estimate.marginals) + noise.diag(), None
        known = jnp.sum(self.H(self.forecast.factor) ** 2, axis=1) + noise.diag()
        return sum((t.variances(self.probe, self.H) for t in self.forecast.terms), known), None
