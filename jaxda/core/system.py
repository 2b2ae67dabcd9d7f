"""The description of a dynamical system and how it is observed."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx

from jaxda.core.base.aliases import Numbers
from jaxda.core.base.checks import as_finite, require_type
from jaxda.core.base.display import by_fields
from jaxda.core.covariance.shorthand import CovarianceLike, simplified
from jaxda.core.operators import NonAdditive, PerUnitTime, as_pytree_function, check_error
from jaxda.core.space.geometry import AbstractGeometry
from jaxda.core.space.interpolate import Interpolate


class System(eqx.Module):
    """A model, an observation operator and their errors. Every filter takes the same one.

    Args:
        dynamics: A matrix, applied once a cycle; a function or module `f(x, cycle) -> x`, such as
            those in `da.models`; `da.NonAdditive`; or `da.BlackBox`.
        observe: A matrix; `da.Select`; `da.Interpolate`; a function or module
            `h(x, cycle) -> (m,)`; `da.NonAdditive`; or `da.BlackBox`.
        model_error: A covariance, added once for each forecast; `da.PerUnitTime`; or a function
            of the cycle that returns a covariance.
        obs_error: A covariance, or a function of the cycle that returns one. Variances that come
            with the observations are added to it.
        geometry: `da.Grid`, `da.Points`, `da.LatLon` or `da.Layers`, for localization and
            interpolation.
        residual: `residual(observed, predicted)`, for quantities such as angles. Subtraction by
            default.
    """

    dynamics: Any
    observe: Any
    model_error: Any
    obs_error: Any
    geometry: AbstractGeometry | None
    residual: Callable | None

    def __init__(
        self,
        dynamics: Numbers | Callable | NonAdditive,
        observe: Numbers | Callable | NonAdditive | Interpolate,
        *,
        model_error: CovarianceLike | PerUnitTime | Callable | None = None,
        obs_error: CovarianceLike | Callable | None = None,
        geometry: AbstractGeometry | None = None,
        residual: Callable | None = None,
    ) -> None:
        if geometry is not None:
            require_type("geometry", geometry, AbstractGeometry, "a `Grid`, `Points` or `LatLon`")
        elif isinstance(observe, Interpolate):
            raise ValueError("`observe=da.Interpolate()` needs a `geometry`, such as `da.Grid`.")
        self.dynamics = _as_operator("dynamics", dynamics)
        self.observe = _as_operator("observe", observe)
        self.model_error = check_error("model_error", model_error)
        self.obs_error = simplified(check_error("obs_error", obs_error))
        self.geometry = geometry
        self.residual = None if residual is None else as_pytree_function("residual", residual)

    def __repr__(self) -> str:
        return by_fields(self)

    def replace(self, **changes: Any) -> "System":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


def _as_operator(name: str, operator: Any) -> Any:
    if isinstance(operator, NonAdditive | Interpolate):
        return operator
    if callable(operator):
        return as_pytree_function(name, operator)
    matrix = as_finite(name, operator)
    if matrix.ndim > 2:
        raise ValueError(
            f"`{name}` has shape {matrix.shape}, but a matrix has two axes. For one that changes "
            "with time, pass the stack as `inputs` and use `lambda x, cycle: cycle.inputs @ x`."
        )
    return matrix.reshape((1,) * (2 - matrix.ndim) + matrix.shape)
