"""The ensemble transform Kalman filter, global and local."""

from jaxtyping import Array, Float

from jaxda.analysis.domain import domain_pairing, transform_analysis
from jaxda.analysis.evidence import Analysis, Evidence
from jaxda.core.base.aliases import Key
from jaxda.core.flat import FlatSystem
from jaxda.core.observations import Observations
from jaxda.core.system import System
from jaxda.filters.ensemble.base import AbstractEnsembleFilter
from jaxda.filters.preconditions import require_invertible_obs_error
from jaxda.localization.neighbors import Pairing


class AbstractTransformFilter(AbstractEnsembleFilter, init=False):
    """An ensemble filter that takes the symmetric square root among the members."""

    def check(self, model: FlatSystem, system: System, obs: Observations) -> None:
        require_invertible_obs_error(self, system, obs)

    def _pairings(self, sensors: int) -> set[Pairing]:
        return {domain_pairing()} | self._inflation_pairings()

    def analyze(self, X: Float[Array, "N n"], evidence: Evidence, key: Key) -> Analysis:
        return transform_analysis(X, evidence)


class AbstractGlobalFilter(AbstractTransformFilter, init=False):
    """A transform filter that gives every element the same weights."""

    def __check_init__(self) -> None:
        if self.localization is not None:
            raise ValueError(
                f"{type(self).__name__} takes no `localization`. Use `da.LETKF`, the local form of "
                "the transform filter."
            )


class ETKF(AbstractGlobalFilter, init=False):
    """The ensemble transform Kalman filter: the exact analysis of the ensemble's own covariance.

    It takes no `localization`; that is `da.LETKF`.
    Reference: Bishop, Etherton and Majumdar (2001), with the symmetric square root.
    """


class LETKF(AbstractTransformFilter, init=False):
    """The local ensemble transform Kalman filter: an exact ETKF for each place on its own.

    The taper multiplies the precision of each observation, and no small weight is dropped. Time
    and memory are linear in the numbers of states and observations. `log_likelihood` is the sum of
    each observation's own. Without `localization` it is the ETKF.
    Reference: Hunt, Kostelich and Szunyogh (2007).
    """
