"""Observations with what an analysis made of them, as the feedback formats need them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxda.io.cells.units import Vertical, convert_levels, is_in_the_sea

_STANDARD = {
    "pressure": Vertical("pressure", "Pa", "down"),
    "height": Vertical("height", "m", "up"),
    "depth": Vertical("depth", "m", "down"),
}


@dataclass(frozen=True)
class Feedback:
    """n observations that have a value and a position. Any other number may be NaN.

    Attributes:
        times: (n,) UTC dates.
        kinds: (n,) strings.
        units: (n,) of the values, or "".
        values: (n,).
        variances: (n,) of their errors.
        positions: (n, d).
        on_sphere: Whether those are latitude and longitude.
        levels: (n,).
        verticals: What each level is measured in; None for no level.
        forecast: (n,) the mean of H(x) before the analysis.
        analysis: (n,) the same after it.
        forecast_std: (n,) the spread of H(x), without the observation's error.
        analysis_std: (n,).
        fates: (n,) "assimilated", "withheld", "rejected" or "outside domain". Any other word means
            that the observation was not chosen.
        stations: (n,) strings, or None.
    """

    times: np.ndarray
    kinds: np.ndarray
    units: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    positions: np.ndarray
    on_sphere: bool
    levels: np.ndarray
    verticals: Sequence[Vertical | None]
    forecast: np.ndarray
    analysis: np.ndarray
    forecast_std: np.ndarray
    analysis_std: np.ndarray
    fates: np.ndarray
    stations: np.ndarray | None = None

    def levels_by_coordinate(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """For each vertical coordinate: its name, a mask of its records, and their levels.

        The name is "pressure" (Pa), "height" or "depth" (m), "scale height" or "level".
        """
        for source in dict.fromkeys(filter(None, self.verticals)):
            rows = np.array([own is source or own == source for own in self.verticals])
            rows &= ~np.isnan(self.levels)
            name, levels = _name_of(source), self.levels[rows]
            if name in _STANDARD:
                levels = convert_levels(levels, source, _STANDARD[name], self.positions[rows, 0])
            yield name, rows, levels


def _name_of(vertical: Vertical) -> str:
    if vertical.quantity == "pressure":
        return "depth" if is_in_the_sea(vertical) else "pressure"
    if vertical.quantity == "length":
        return "depth" if vertical.positive == "down" else "height"
    if vertical.units in ("1", "scale height"):
        return "level" if vertical.units == "1" else "scale height"
    raise ValueError(
        f"The levels in {vertical} are no pressures, heights or depths in a known unit. Give "
        "their unit with `units=` when they are read."
    )
