"""The subspace filters that carry their covariance by the tangent-linear model."""

import jax.numpy as jnp

from jaxda.core.base.aliases import Key
from jaxda.core.flat import FlatSystem
from jaxda.core.priors import Prior
from jaxda.core.time.cycle import Cycle
from jaxda.filters.linearity import require_linear
from jaxda.filters.state import Factored
from jaxda.filters.subspace.base import AbstractSubspaceFilter


class AbstractTangentFilter(AbstractSubspaceFilter, init=False):
    """A subspace filter that runs one tangent for each vector of its basis."""

    def _spread(self, model: FlatSystem, estimate: Factored, cycle: Cycle, key: Key) -> Factored:
        mean, M = model.linearize(estimate.mean, cycle)
        noise = model.linearized_noise(
            "dynamics", lambda w: model.propagate(estimate.mean, cycle, w)
        )
        columns = [M(estimate.factor)] + ([] if noise is None else [noise.sqrt()])
        return Factored(mean, jnp.concatenate(columns, axis=1))


class SubspaceEKF(AbstractTangentFilter, init=False):
    """The extended Kalman filter with its increments confined to a fixed basis.

    A cycle costs r tangent-linear runs and O((n + m) r²) work, in O((n + m) r) memory. The forecast
    is conditioned on lying in the subspace, so `model_error` must be invertible, and the smaller
    the basis the larger it must be. `std`, `innovation_std` and `log_likelihood` are those of the
    conditioned forecast: they leave out the error outside the subspace. A singular prior, such as
    a small ensemble, is projected instead. Reference: Solonen et al. (2016).

    Args:
        basis: One from `da.bases`, or an `(n, r)` array of independent columns. Only its span
            matters.
        offset: A state through which the subspace passes, such as `basis.mean`. By default it
            passes through each forecast, which is far more accurate.
    """


class SubspaceKF(AbstractTangentFilter, init=False):
    """`SubspaceEKF` for linear systems, with the same arguments.

    With one observation at `t0` it solves a static inverse problem, and needs no model error.
    """

    def start(self, model: FlatSystem, prior: Prior, cycle: Cycle, key: Key) -> Factored:
        require_linear(self, model, cycle, "da.SubspaceEKF")
        return super().start(model, prior, cycle, key)


class ROKF(AbstractTangentFilter, init=False):
    """The reduced-order Kalman filter, which projects its forecast covariance on a fixed basis.

    It has the arguments and the cost of `SubspaceEKF`, and is as accurate once both are tuned. It
    is less upset by too small a model error, and takes a singular one or none. The projection is
    orthogonal, so the state's elements should have comparable units. Reference: Solonen et al.
    (2016), section 5.
    """

    _conditions = False
