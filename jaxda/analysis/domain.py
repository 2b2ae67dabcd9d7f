"""The symmetric square-root analysis: global, or for each place on its own."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.analysis.evidence import Analysis, Evidence
from jaxda.analysis.sharded import sharded_local_transform
from jaxda.linalg.dense.transform import transform
from jaxda.linalg.local.transform import local_transform, patch_size
from jaxda.localization.neighbors import Side


def domain_tables() -> dict[tuple[Side, Side], int]:
    """The neighbor tables that `transform_analysis` needs in order to localize."""
    return {("places", "sensors"): patch_size(jax.default_backend())}


def transform_analysis(X: Float[Array, "r n"], evidence: Evidence) -> Analysis:
    """The exact analysis in the span of X. With a taper, each place weighs R⁻¹ by its distance."""
    measurement = evidence.measurement
    if evidence.taper is None:
        new = transform(X, *evidence.whitened())
        joint = measurement.noise.logdet() + new.log_determinant + new.misfit
        return Analysis(new.increment, new.factor, measurement.any, joint)

    measurement.variances("Domain `localization`")
    S, d = evidence.whitened()
    placement, reach = measurement.model.placement, evidence.reach("places", "sensors")
    placed, rest = placement.split(X)
    if (mesh := measurement.model.system._mesh) is None:
        tables = reach.neighbors.patches, reach.neighbors.near
        increment, factor, reached = local_transform(placed, S, d, *tables, reach.weigh)
    else:
        increment, factor, reached = sharded_local_transform(mesh, placed, S, d, reach)
    rest_increment = jnp.zeros(0, X.dtype)
    if rest.size:  # elements with no place see every observation
        rest_increment, rest = transform(rest, S, d)[:2]
    return Analysis(
        placement.join(increment, rest_increment),
        placement.join(factor, rest),
        evidence.everywhere(reached),
    )
