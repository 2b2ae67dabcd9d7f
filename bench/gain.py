"""The localized DEnKF against SciPy, which is given its tapers as dense matrices."""

import jaxda as da
from bench.grids import Field, against


def main():
    for side, sd in [(32, 1.0), (48, 1.0), (48, 0.1), (64, 1.0)]:
        field = Field(40, 1, side)
        ratio, seconds, apart = against(field.jaxda(sd, da.DEnKF), field.scipy_denkf(sd), rounds=10)
        print(
            f"{side**2 // 2:,} sensors, error sd {sd}: {ratio:.2f} x; SciPy takes "
            f"{1e3 * seconds:.0f} ms; differs by {apart:.0e}"
        )
