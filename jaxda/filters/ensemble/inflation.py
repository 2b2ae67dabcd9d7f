"""The ways to widen an ensemble after its analysis."""

import abc
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxda.analysis.evidence import Evidence
from jaxda.analysis.tapered import cross_product
from jaxda.core.base.aliases import Setting
from jaxda.core.base.checks import as_setting, require
from jaxda.core.base.display import by_fields
from jaxda.core.base.host import is_traced
from jaxda.core.base.layout import Layout
from jaxda.core.flat import FlatSystem
from jaxda.filters.inflation import as_factors, by_leaf
from jaxda.linalg.guards import safe_divide, safe_sqrt

Anomalies = Float[Array, "N n"]
Memory = Float[Array, " n"] | None


class AbstractInflation(eqx.Module):
    """A rule that widens the analysis's anomalies, and may remember something between cycles."""

    @abc.abstractmethod
    def widen(self, before: Anomalies, after: Anomalies, memory: Memory) -> Anomalies:
        """The inflated anomalies, given those before and after the analysis."""

    def remember(self, model: FlatSystem, earlier: Memory = None) -> Memory:
        """The memory to start from, given that of an earlier run."""
        return None

    def learn(self, memory: Memory, evidence: Evidence) -> Memory:
        """The memory after a cycle's observations."""
        return memory

    def __repr__(self) -> str:
        return by_fields(self)


class Fixed(AbstractInflation):
    """What a plain number means."""

    factor: Float[Array, "*#n"]

    def widen(self, before: Anomalies, after: Anomalies, memory: Memory) -> Anomalies:
        return jnp.reshape(self.factor, (1, -1)) * after


class ByLeaf(AbstractInflation):
    """A rule for each stretch of the flat state. Those that learn share one memory."""

    rules: tuple[AbstractInflation, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def _stretches(self) -> list[tuple[AbstractInflation, slice]]:
        ends = itertools.pairwise(itertools.accumulate(self.sizes, initial=0))
        return list(zip(self.rules, itertools.starmap(slice, ends), strict=True))

    def _joined(self, memories: list[Memory]) -> Memory:
        known = [memory for memory in memories if memory is not None]
        if not known:
            return None
        pairs = zip(memories, self._stretches(), strict=True)
        return jnp.concatenate([(known[0] if m is None else m)[at] for m, (_, at) in pairs])

    def widen(self, before: Anomalies, after: Anomalies, memory: Memory) -> Anomalies:
        parts = [
            rule.widen(before[:, at], after[:, at], None if memory is None else memory[at])
            for rule, at in self._stretches()
        ]
        return jnp.concatenate(parts, axis=1)

    def remember(self, model: FlatSystem, earlier: Memory = None) -> Memory:
        return self._joined([rule.remember(model, earlier) for rule in self.rules])

    def learn(self, memory: Memory, evidence: Evidence) -> Memory:
        return self._joined([rule.learn(memory, evidence) for rule in self.rules])


class RTPS(AbstractInflation):
    """Relaxation to the prior spread: each element regains part of the spread that it lost.

    Reference: Whitaker and Hamill (2012).

    Args:
        weight: The share of the lost standard deviation to give back. It may exceed 1.
    """

    weight: Float[Array, ""]

    def __init__(self, weight: Setting) -> None:
        self.weight = as_setting("weight", weight, least=0)

    def widen(self, before: Anomalies, after: Anomalies, memory: Memory) -> Anomalies:
        after -= after.mean(0, keepdims=True)  # or a large factor would magnify its rounding error
        prior, posterior = (safe_sqrt(jnp.sum(X**2, axis=0)) for X in (before, after))
        return (1 + self.weight * safe_divide(prior - posterior, posterior))[None] * after


class RTPP(AbstractInflation):
    """Relaxation to the prior perturbations: each anomaly is blended with its forecast's.

    The members stay combinations of model states, so this keeps physical balance better than
    `RTPS`. Reference: Zhang, Snyder and Sun (2004).

    Args:
        weight: The forecast's share, from 0 to 1.
    """

    weight: Float[Array, ""]

    def __init__(self, weight: Setting) -> None:
        self.weight = as_setting("weight", weight, least=0, most=1)

    def widen(self, before: Anomalies, after: Anomalies, memory: Memory) -> Anomalies:
        return after + self.weight * (before - after)


class AdaptiveInflation(AbstractInflation):
    """A factor for each element, learned from the innovations as the run goes.

    A factor grows where the innovations are larger than the filter expected, and shrinks where they
    are smaller. Each place weighs them by the filter's `localization`; with none, all share one
    factor. It trusts `obs_error`: too small a one is mistaken for too little spread. The factors
    are `state.estimate.inflation`, so a continued run keeps them.
    Reference: Anderson (2009) and Miyoshi (2011), here as a scoring step on the logarithm.

    Args:
        initial: The factor to start from. It multiplies the analysis's standard deviations.
        rate: How uncertain a factor is taken to be, as a share of it. A higher rate follows
            changes sooner, and is noisier.
        lower: The smallest factor.
        upper: The largest, which bounds the harm of an outlier.
    """

    initial: Float[Array, ""]
    rate: Float[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]

    def __init__(
        self,
        *,
        initial: Setting = 1.05,
        rate: Setting = 0.05,
        lower: Setting = 1.0,
        upper: Setting = 2.0,
    ) -> None:
        self.initial = as_setting("initial", initial, above=0)
        self.rate = as_setting("rate", rate, least=0)
        self.lower = as_setting("lower", lower, above=0)
        self.upper = as_setting("upper", upper, above=0)
        if not is_traced((lower, upper)):
            require("upper", self.upper, lambda a: a >= lower, f"be at least `lower`, {lower}")
            must = f"lie between `lower`, {lower}, and `upper`, {upper}"
            require("initial", self.initial, lambda a: (lower <= a) & (a <= upper), must)

    def widen(self, before: Anomalies, after: Anomalies, memory: Memory) -> Anomalies:
        return jnp.asarray(memory)[None] * after

    def remember(self, model: FlatSystem, earlier: Memory = None) -> Memory:
        return jnp.full(model.size, self.initial) if earlier is None else earlier

    def learn(self, memory: Memory, evidence: Evidence) -> Memory:
        # Each innovation's log density has these slopes and expected curvatures in log(factor).
        factors, variance = jnp.asarray(memory), evidence.variance
        share = safe_divide(jnp.sum(evidence.Y**2, axis=0), variance)
        slope = share * (safe_divide(evidence.innovation**2, variance) - 1)
        slope, curvature = _nearby_sums(jnp.stack([slope, 2 * share**2], axis=1), evidence)
        step = self.rate**2 * slope / (1 + self.rate**2 * curvature)
        step = jnp.minimum(step, jnp.log(2 * self.upper / factors))  # so that `exp` stays finite
        return jnp.clip(factors * jnp.exp(step), self.lower, self.upper)


def _nearby_sums(terms: Float[Array, "m c"], evidence: Evidence) -> Float[Array, "c #n"]:
    """For each element, the observations' terms, summed with the weights of the taper."""
    if (local := evidence.local) is None:
        return terms.sum(0)[:, None]
    ones = jnp.ones((1, local.partition.layout.size), terms.dtype)
    placeless = lambda x, scale: (scale**2 @ terms)[:, None] * x  # noqa: E731
    return cross_product(ones, jnp.ones_like(terms[:, :1].T), local, terms, placeless)[0]


def _is_rule(value: Any) -> bool:
    return isinstance(value, AbstractInflation)


def learns(inflation: PyTree) -> bool:
    """Whether any rule in a checked `inflation` learns from the innovations."""
    rules = filter(_is_rule, jax.tree.leaves(inflation, _is_rule))
    return any(type(rule).learn is not AbstractInflation.learn for rule in rules)


def rule_for(inflation: PyTree, layout: Layout) -> AbstractInflation:
    """A checked `inflation` as one rule for the flat state."""
    sizes, values = zip(*by_leaf(inflation, layout), strict=True)
    rules = tuple(value if _is_rule(value) else Fixed(value) for value in values)
    return rules[0] if len(rules) == 1 else ByLeaf(rules, sizes)


def as_inflation(inflation: Any) -> PyTree:
    """An ensemble filter's `inflation` argument."""
    if isinstance(inflation, type | str):
        raise TypeError(
            "`inflation` must be a number, `da.RTPS(weight)`, `da.RTPP(weight)` or "
            f"`da.AdaptiveInflation()`, but got {inflation!r}."
        )
    return as_factors(inflation, _is_rule)
