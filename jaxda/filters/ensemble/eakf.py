"""The serial ensemble adjustment Kalman filter."""

from jaxtyping import Array, Float

from jaxda.analysis.evidence import Analysis, Evidence
from jaxda.analysis.serial import SERIAL_PAIRINGS, serial_analysis
from jaxda.core.base.aliases import Key
from jaxda.filters.ensemble.base import AbstractEnsembleFilter
from jaxda.localization.neighbors import Pairing


class EAKF(AbstractEnsembleFilter, init=False):
    """The ensemble adjustment Kalman filter, which takes observations one at a time, in order.

    Localization tapers each regression. `log_likelihood` is the sum of each observation's, given
    those before it: the joint density where nothing is tapered. Being serial, it suits a CPU.
    Reference: Anderson (2001, 2003).
    """

    def _pairings(self, sensors: int) -> set[Pairing]:
        return SERIAL_PAIRINGS | self._inflation_pairings()

    def analyze(self, X: Float[Array, "N n"], evidence: Evidence, key: Key) -> Analysis:
        return serial_analysis(X, evidence)
