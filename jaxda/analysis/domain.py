"""The symmetric square-root analysis: global, or for each place on its own."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.analysis.evidence import Analysis, Evidence, independent_variances
from jaxda.analysis.sharded import sharded_local_transform
from jaxda.linalg.dense.transform import transform
from jaxda.linalg.local.transform import local_transform, patch_size
from jaxda.localization.neighbors import Pairing


def domain_pairing() -> Pairing:
    """The neighbor table that `transform_analysis` needs in order to localize."""
    return Pairing("points", "sensors", patch_size(jax.default_backend()))


def transform_analysis(X: Float[Array, "r n"], evidence: Evidence) -> Analysis:
    """The exact analysis in the span of X. Localized, each grid point weighs R⁻¹ by the taper."""
    if (local := evidence.local) is None:
        new = transform(X, *evidence.whitened())
        joint = evidence.noise.logdet() + new.log_determinant + new.misfit
        return Analysis(new.increment, new.factor, evidence.observed.any(), joint)

    independent_variances(evidence, "Domain `localization`")
    S, d = evidence.whitened()
    placement, hood = local.placement, local.neighborhood(domain_pairing())
    placed, rest = placement.split(X)
    if local.mesh is None:
        tables = hood.neighbors.patches, hood.neighbors.near
        increment, factor, reached = local_transform(placed, S, d, *tables, hood.weigh)
    else:
        increment, factor, reached = sharded_local_transform(local.mesh, placed, S, d, hood)
    rest_increment = jnp.zeros(0, X.dtype)
    if rest.size:  # elements with no place see every observation
        rest_increment, rest = transform(rest, S, d)[:2]
    return Analysis(
        placement.join(increment, rest_increment),
        placement.join(factor, rest),
        local.everywhere(reached),
    )
