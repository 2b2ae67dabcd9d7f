"""What each sensor measures, and in which unit and vertical coordinate."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from jaxda.core.base.errors import warn
from jaxda.io.cells.messages import listing
from jaxda.io.cells.names import look_up, split_unit
from jaxda.io.cells.options import Options, as_list
from jaxda.io.cells.units import Vertical, period, vertical_of
from jaxda.io.tables.columns import Columns
from jaxda.io.tables.sensors import Identity, Sensors
from jaxda.io.tables.table import Table


def described(
    table: Table,
    columns: Columns,
    identity: Identity,
    levels: np.ndarray | None,
    units: list[str],
    options: Options,
) -> Sensors:
    """The sensors, with what the table and the user say of them. `levels` is by row."""
    copy, row = np.divmod(identity.first, len(table.frame))
    standard = [str(table.attrs.get(name, {}).get("standard_name", "")) for name in columns.values]
    standard = [standard[index] for index in copy]
    if columns.units:
        _report_mixed_units(identity.variables, units, columns.units)
    dimension = 0 if identity.positions is None else identity.positions.shape[1]
    return Sensors(
        names=identity.names,
        stations=identity.stations,
        variables=identity.variables,
        levels=None if levels is None else levels[row],
        on_sphere=columns.on_sphere,
        verticals=_verticals(table, columns, levels, row, options),
        units=units,
        standard_names=standard,
        periods=_periods(identity.variables, units, standard, options),
        position_units=[table.unit(name) for name in columns.position] or [""] * dimension,
    )


def _verticals(
    table: Table, columns: Columns, levels: np.ndarray | None, rows: np.ndarray, options: Options
) -> list[Vertical | None]:
    positive = options.get("positive")
    if columns.level is None or levels is None:
        if positive:
            raise ValueError("`positive` is given, but there are no levels. Name them in `level=`.")
        return [None] * len(rows)
    if table.verticals:
        verticals = [table.verticals.get(word) for word in table["vertical"].to_numpy()[rows]]
    else:
        attrs = table.attrs.get(columns.level, {}) | {"units": table.unit(columns.level)}
        verticals = [vertical_of(split_unit(columns.level)[0], attrs, levels)] * len(rows)
    turned = {own: replace(own, positive=positive or own.positive) for own in set(verticals) if own}
    return [turned[own] if own else None for own in verticals]


def _periods(
    variables: list[str], units: list[str], standard: list[str], options: Options
) -> np.ndarray:
    kinds = list(zip(variables, units, standard, strict=True))
    if (given := options.get("angles")) is None:
        turns = {kind: period(*kind) for kind in set(kinds)}
    else:
        named = {look_up(name, variables, "angles") for name in as_list(given or None)}
        turns = {k: (period("direction", k[1]) or 360.0) * (k[0] in named) for k in set(kinds)}
    return np.array([turns[kind] for kind in kinds])


def _report_mixed_units(variables: list[str], units: list[str], column: str) -> None:
    by_variable = defaultdict(set)
    for variable, unit in zip(variables, units, strict=True):
        by_variable[variable] |= {unit} - {""}
    if mixed := next((found for found in by_variable.values() if len(found) > 1), None):
        warn(
            f"The sensors are in several units, {listing(sorted(mixed))}, and each keeps its own. "
            f"Choose one with `where={{{column!r}: ...}}`, or set `units=`."
        )


def roles(columns: Columns, sensors: Sensors) -> str:
    """A sentence that says which columns were taken for what."""
    verticals = " or ".join(map(str, dict.fromkeys(filter(None, sensors.verticals))))
    angles = [kind for kind, turn in zip(sensors.variables, sensors.periods, strict=True) if turn]
    taken = {
        "values": columns.values,
        "time": columns.time,
        "station": as_list(columns.station),
        "position": columns.position,
        "kind": as_list(columns.variable),
        "error variance" if columns.squared else "error": columns.errors.values(),
        "angles": angles,
    }
    parts = [f"{role} {listing(dict.fromkeys(names), 6)}" for role, names in taken.items() if names]
    return f"Read as {'; '.join(parts + [f'level {verticals}'] * bool(verticals))}."
