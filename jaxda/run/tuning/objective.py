"""The loss of a candidate, over several random keys."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.core.observations import Observations
from jaxda.filters.inflation import plain_factors
from jaxda.run.assimilate import assimilate
from jaxda.run.tuning.space import Space, Vector


@dataclasses.dataclass(frozen=True)
class Point:
    """A candidate: its loss under each key (infinite if it diverged), and their mean gradient."""

    u: Vector
    losses: Float[np.ndarray, " keys"]
    gradient: Vector

    @property
    def loss(self) -> float:
        """The mean loss, or infinity if the candidate gives nothing to go on."""
        return float(self.losses.mean()) if np.isfinite(self.gradient).all() else np.inf

    @property
    def scatter(self) -> float:
        """How much the loss differs between keys."""
        return float(np.median(np.abs(self.losses - np.median(self.losses))))


def inflation_of(filter: Any) -> Any:
    """The filter's inflation if that is a plain number, or the largest of its leaves'."""
    factors = plain_factors(filter)
    return jnp.max(jnp.stack(factors)) if factors else None


class Objective:
    """One compiled loss and gradient, which serves every candidate and key."""

    def __init__(
        self,
        build: Callable,
        space: Space,
        obs: Observations,
        loss: Callable | None,
        **options: Any,
    ) -> None:
        self.build, self.space, self.obs, self.options = build, space, obs, options
        self.score = loss or (lambda result: -result.log_likelihood)
        self._compiled = eqx.filter_jit(jax.value_and_grad(self.loss))

    def loss(
        self, u: Float[Array, " p"], obs: Observations, key: Any, deflation: Any = 1.0
    ) -> Float[Array, ""]:
        """The loss of one run, with its inflation times `deflation`; infinity if it diverged."""
        filter, system, prior = self.build(self.space.params(u))
        if (inflation := inflation_of(filter)) is not None:
            factors = set(map(id, plain_factors(filter)))
            less = jax.tree.map(
                lambda f: jnp.where(f == inflation, deflation * f, f) if id(f) in factors else f,
                filter.inflation,
            )
            filter = eqx.tree_at(lambda f: f.inflation, filter, less)
        options = {"key": key, "throw": False, "progress": False, **self.options}
        result = assimilate(filter, system, prior, obs, **options)
        loss = self.score(result)
        if jnp.shape(loss) != ():
            raise ValueError(
                f"`loss` must return one number, but returned shape {jnp.shape(loss)}."
            )
        return jnp.where(result.ok & jnp.isfinite(loss), loss, jnp.inf)

    def __call__(self, u: Vector, keys: Sequence[Any], deflation: float = 1.0) -> Point:
        runs = [self._compiled(jnp.asarray(u), self.obs, key, np.array(deflation)) for key in keys]
        losses, gradients = (np.array(part, float) for part in zip(*runs, strict=True))
        with np.errstate(invalid="ignore"):
            return Point(u, losses, gradients.mean(0))
