"""What the members predict for scattered observations, on the host."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxda.core.base.errors import warn
from jaxda.core.base.units import convert
from jaxda.core.space.stencils import Stencil, host_stencil
from jaxda.io.cells.messages import counted
from jaxda.io.cells.units import Vertical, is_in_the_sea
from jaxda.io.fields.dataset import geometry_on
from jaxda.io.fields.levels import Levels, levels_for, levels_of
from jaxda.io.fields.mesh import GriddedField, Mesh
from jaxda.io.fields.wrf import Derived
from jaxda.io.tables.records import Records
from jaxda.offline.settings import Settings
from jaxda.offline.state import State
from jaxda.offline.store import Store

ONE_LEVEL = {"length": (10.0, "m"), "pressure": (10.0, "hPa"), "sea": (10.0, "dbar")}
"""How far a lone level reaches, if it has no bounds."""
_PLACEHOLDERS = (0, -99, -99.9, -999, -999.9, -9999, -99999, 9999, 99999)
_AT_ONCE = 2**13


def across(mesh: Mesh, wet: Bool[np.ndarray, " cells"], at: Float[np.ndarray, "m d"]) -> Stencil:
    """The stencil of `Interpolate`, in the mesh's own cells."""
    mask = None if wet.all() else wet.reshape(mesh.shape)
    places, weights, inside = host_stencil(geometry_on(mesh.axes, mesh.sizes, mask), at)
    return Stencil(np.flatnonzero(wet)[places], weights * inside[:, None], inside)  # type: ignore


def by_vertical(records: Records) -> Iterator[tuple[Vertical | None, Int[np.ndarray, " m"]]]:
    """The records of each vertical coordinate."""
    verticals = records.sensors.verticals
    codes = {own: code for code, own in enumerate(dict.fromkeys(verticals))}
    code = np.array([codes[own] for own in verticals])[records.sensor]
    return ((own, np.flatnonzero(code == k)) for own, k in codes.items() if (code == k).any())


def levels_in(records: Records, source: Vertical, target: Vertical) -> Float[np.ndarray, " m"]:
    """`Records.levels_in`, for records that are all in the `source`."""
    verticals = [source] * len(records.sensors.verticals)
    return replace(records, sensors=replace(records.sensors, verticals=verticals)).levels_in(target)


class Sampling:
    """Interpolates one quantity to some records: within each column, and then across.

    Only cells that have values count.

    Attributes:
        field: The first of the quantity's inputs, which the others are shaped like.
        notes: Which levels were compared with which.
    """

    def __init__(
        self,
        records: Records,
        quantity: Derived,
        stencil: Stencil,
        state: State,
        settings: Settings,
    ) -> None:
        self.quantity, self.notes = quantity, list[str]()
        self.field = field = state.field(quantity.inputs[0])
        self._cells = np.asarray(stencil.places)
        self._layers, down = _down(records, field, self._cells, state, settings, self.notes)
        self._weights = down * np.asarray(stencil.weights)[..., None]
        elements = self._layers * field.mesh.size + self._cells[..., None]
        self._elements, inverse = np.unique(elements, return_inverse=True)
        self._corners = inverse.reshape(len(elements), -1)

    def forecast(self, store: Store, *, doubts: bool) -> Float[np.ndarray, "N m"]:
        """Each member's predictions, NaN outside the domain. It `doubts` likely placeholders."""
        self._inputs = [store.take(store.fields[k], self._elements) for k in self.quantity.inputs]
        gaps = np.any([store.gaps(values) for values in self._inputs], axis=0)
        weights = self._weights * ~gaps[self._corners].reshape(self._weights.shape)
        total = weights.sum(axis=(1, 2), keepdims=True)
        self._weights = weights / np.where(total > 0, total, np.nan)
        self._inputs = [np.where(gaps, 1, values) for values in self._inputs]
        if doubts and self.field.mask is None:
            self._report_placeholders()
        return self._interpolated(self._inputs)

    def analysis(self, store: Store, updated: list[str]) -> Float[np.ndarray, "N m"]:
        """The same once the store holds the new values of the `updated`, and NaN for no change."""
        inputs = []
        for name, old in zip(self.quantity.inputs, self._inputs, strict=True):
            new = store.take(store.fields[name], self._elements) if name in updated else old
            inputs.append(np.where(np.isnan(new), old, new))
        return self._interpolated(inputs)

    def levels(self, levels: Levels, rows: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Where some of the records are, in any coordinate of the field."""
        found = np.empty(len(rows))
        for part in _parts(len(rows)):
            cells, layers = self._cells[rows[part]], self._layers[rows[part]]
            columns = levels.at(cells.ravel()).T.reshape(*cells.shape, -1)
            corners = np.nan_to_num(np.take_along_axis(columns, layers, axis=2))
            found[part] = (corners * self._weights[rows[part]]).sum(axis=(1, 2))
        return found

    def _interpolated(self, inputs: list[np.ndarray]) -> Float[np.ndarray, "N m"]:
        weights = self._weights.reshape(self._corners.shape)
        members = (
            self.quantity.formula(*np.array(own, float)) for own in zip(*inputs, strict=True)
        )
        return np.array([np.einsum("mk,mk->m", own[self._corners], weights) for own in members])

    def _report_placeholders(self) -> None:
        values = self._inputs[0]
        is_code = np.isin(values[0], np.array(_PLACEHOLDERS, values.dtype))
        is_code &= (values == values[:1]).all(axis=0)
        touched = is_code[self._corners] & (self._weights.reshape(self._corners.shape) > 0)
        if touched.any():
            code = f"{values[0, self._corners[touched][0]]:g}"
            warn(
                f"{self.field.name!r} is {code} in every member in cells beside "
                f"{counted(touched.any(axis=1).sum(), 'observation')}, and has no mask. If that is "
                f"land, set `land={code}` or name a mask with `mask=`; if not, set `mask=False`."
            )


def _parts(count: int) -> Iterator[slice]:
    return (slice(start, start + _AT_ONCE) for start in range(0, count, _AT_ONCE))


def _down(
    records: Records,
    field: GriddedField,
    cells: Int[np.ndarray, "m k"],
    state: State,
    settings: Settings,
    notes: list[str],
) -> tuple[Int[np.ndarray, "m k j"], Float[np.ndarray, "m k j"]]:
    """In each record's columns, the layers that it lies between, and their weights."""
    name, dims = field.name, [dim for dim, size in field.layers.items() if size > 1]
    if len(dims) > 1:
        raise ValueError(f"{name!r} has the dimensions {dims}; an observed variable may have one.")
    dim, at_level = next(iter(dims), None), settings.at_level
    options, groups = levels_of(state.members, field, dim), dict(by_vertical(records))
    layers = np.zeros((*cells.shape, 2 if dim else 1), int)
    weights = np.zeros(layers.shape) if dim else np.ones(layers.shape)
    if dim is None:
        options = [own for own in options if not own.is_native]
        if at_level is not None:
            raise ValueError(f"`at_level` is given, but {name!r} has only one level.")
        if not options:
            _check_one_level(records, name, groups)
            return layers, weights
    elif list(groups) == [None] and at_level is None:
        raise ValueError(
            f"{name!r} has several levels along {dim!r}, but the observations have none. Name "
            "their column with `level=`, or give one value for all with `at_level=`."
        )
    for source, rows in groups.items():
        if source is None and at_level is None:
            continue
        levels = levels_for(source, options, name)
        z = np.full(len(rows), at_level)
        if source is not None:
            z = levels_in(records.take(rows), source, levels.vertical)
        notes.append(f"{name!r}: {source or 'the given level'} is placed in {levels.vertical}.")
        log = settings.log_levels and not levels.is_native
        for part in _parts(len(rows)):
            own = rows[part]
            columns = levels.at(cells[own].ravel()).T.reshape(*cells[own].shape, -1)
            if dim is None:
                weights[own] = _is_near(columns, z[part, None, None], levels)
            else:
                layers[own], weights[own] = _between(columns, z[part, None, None], levels.ends, log)
    return layers, weights


def logarithm(levels: Float[np.ndarray, "*n"] | float) -> Float[np.ndarray, "*n"]:
    """The logarithm of levels, which must be positive."""
    if (np.asarray(levels) <= 0).any():
        raise ValueError(f"`log_levels` needs positive levels, but one is {np.nanmin(levels):g}.")
    return np.log(levels)


def _check_one_level(
    records: Records, name: str, groups: dict[Vertical | None, np.ndarray]
) -> None:
    """Observations with levels meet a field that does not say where it is."""
    sensors = np.unique(records.sensor)
    stations, kinds, levels = (
        records.sensors.stations,
        records.sensors.variables,
        records.sensors.levels,
    )
    places = {(stations[k], kinds[k]) for k in sensors}
    if levels is not None and len({(stations[k], kinds[k], str(levels[k])) for k in sensors}) > len(
        places
    ):
        raise ValueError(
            f"Stations report at several levels, but {name!r} has only one. Choose the rows "
            "with `where=`, or ignore the levels with `level=False`."
        )
    for source, rows in groups.items():
        if (
            source
            and source.positive == "down"
            and (source.quantity != "pressure" or is_in_the_sea(source))
        ):
            depth = Vertical("depth", "m", "down") if source.quantity == "length" else source
            if deep := (
                levels_in(records.take(rows), source, depth) > ONE_LEVEL["length"][0]
            ).sum():
                warn(
                    f"{name!r} has no level, but was compared with {counted(deep, 'observation')} "
                    "from more than 10 m down. Choose rows with `where=`, or confirm with "
                    "`level=False`."
                )


def _is_near(level: np.ndarray, z: np.ndarray, levels: Levels) -> np.ndarray:
    if not np.isnan(levels.ends).any():
        return np.broadcast_to((z >= levels.ends[0]) & (z <= levels.ends[1]), level.shape)
    vertical = levels.vertical
    reach, unit = ONE_LEVEL.get(
        "sea" if is_in_the_sea(vertical) else str(vertical.quantity), (10.0, "")
    )
    return ~(np.abs(z - level) > convert(np.array(reach), unit, vertical.units))


def _between(
    columns: Float[np.ndarray, "m k L"],
    z: Float[np.ndarray, "m 1 1"],
    ends: tuple[float, float],
    log: bool,
) -> tuple[Int[np.ndarray, "m k 2"], Float[np.ndarray, "m k 2"]]:
    """The two levels around z, and their weights. Unknown `ends` lie half a layer further."""
    least, most = np.log(np.maximum(ends, 1e-300)) if log else ends
    columns, z = map(logarithm, (columns, z)) if log else (columns, z)
    order = np.argsort(columns, axis=2)
    last = np.maximum((~np.isnan(columns)).sum(axis=2, keepdims=True) - 2, 0)
    low = np.clip((columns < z).sum(axis=2, keepdims=True) - 1, 0, last)
    layers = np.take_along_axis(order, low + np.arange(2), axis=2)
    below, above = np.split(np.take_along_axis(columns, layers, axis=2), 2, axis=2)
    share = (z - below) / np.where(above > below, above - below, np.nan)
    inside = (share >= -0.5) if np.isnan(least) else (z >= least)
    inside = inside & ((share <= 1.5) if np.isnan(most) else (z <= most)) & ~np.isnan(share)
    share = np.clip(share, 0, 1)
    return layers, np.where(inside, np.concatenate([1 - share, share], axis=2), 0)
