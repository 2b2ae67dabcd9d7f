"""Where the levels of a field are: in its coordinates, by CF's formulas, or as WRF has them."""

import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from jaxda.core.base.units import convert
from jaxda.io.cells.messages import listing
from jaxda.io.cells.units import Vertical, convert_levels, vertical_of
from jaxda.io.disk.netcdf import candidates
from jaxda.io.fields import wrf
from jaxda.io.fields.members import Members
from jaxda.io.fields.mesh import CELL, GriddedField

Terms = dict[str, xr.Variable]

# cf_xarray wants these of the terms, to name its result, and few files have them.
_STANDARD_NAMES = {
    "eta": "sea_surface_height_above_geoid",
    "depth": "sea_floor_depth_below_geoid",
    "zlev": "altitude",
    "orog": "surface_altitude",
    "ztop": "altitude_at_top_of_atmosphere_model",
}


@dataclass(frozen=True)
class Levels:
    """One way to say where a field's levels are.

    Attributes:
        dim: The dimension that they run along, or None for a field at one level.
        at: Gives the `(levels, cells)` of some cells of the field's mesh.
        ends: The least and the greatest level that the layers cover, or NaN if that is not known.
        is_native: Whether they are the model's own numbers, and no depth, height or pressure.
        is_computed: Whether they come from a formula, and are not in the files.
    """

    vertical: Vertical
    dim: Hashable | None
    at: Callable[[Int[np.ndarray, " n"]], Float[np.ndarray, "L n"]]
    ends: tuple[float, float] = (math.nan, math.nan)
    is_native: bool = False
    is_computed: bool = False


def levels_of(members: Members, field: GriddedField, dim: Hashable | None) -> list[Levels]:
    """Every way to give the levels along `dim`, with the model's own numbers last.

    Those that depend on the state, as on the surface pressure, are those of the members' mean.
    With no `dim`, they are the stated level of a field that has just one.
    """
    dataset, found = members.first, []
    names = candidates(dataset, "level", set(dataset[field.name].dims), field.name)
    names = [name for name in names if name not in (axis.name for axis in field.mesh.axes)]
    if dim is None:
        listed = str(dataset[field.name].encoding.get("coordinates") or "").split()
        names = [k for k in names if dataset[k].size == 1 and (k in listed or k in field.layers)]
    else:
        own = [dim] * (dim in dataset.variables and dataset[dim].dtype.kind in "iuf")
        is_level = [k for k in names if dataset[k].ndim == 1 or k in dataset.coords]
        names = own + [name for name in is_level if dim in dataset[name].dims and name != dim]
    for name in names:
        found += _parametric(members, field, dim, name)
        found.append(_coordinate(members, field, dim, name))
    for vertical, derived in wrf.levels(dataset, dim).items():
        terms = {name: name for name in derived.inputs}
        at = _columns(members, field, dim, terms, lambda t, f=derived.formula: f(*t.values()))
        found.append(Levels(vertical, dim, at, is_computed=True))
    if dim is not None and dim not in names:
        numbers = np.arange(float(field.layers[dim]))[:, None]
        vertical = Vertical(f"{dim}, counted from 0", "1")
        found.append(Levels(vertical, dim, lambda cells: numbers + 0 * cells, is_native=True))
    return sorted(found, key=lambda levels: levels.is_native)


def levels_for(source: Vertical | None, options: list[Levels], name: str) -> Levels:
    """The first of the `options` that levels in `source` can be converted to.

    A bare number, with no unit and no direction, is in the variable's own coordinate.
    """
    if source is None or (source.quantity in (None, "other") and not source.positive):
        fixed = [own for own in options if not own.is_computed]
        if source is None or source.quantity is None:
            return fixed[0]
        options = [_from_one(own) for own in fixed if own.is_native] or fixed
    else:
        options, known = [own for own in options if not own.is_native], options
        if source.quantity is None:  # only its direction tells a height from a pressure
            options.sort(key=lambda own: own.vertical.positive != source.positive)
        if not options:
            raise ValueError(
                f"The observations' levels are in {source}, but the files give the vertical "
                f"coordinate of {name!r} only as {known[0].vertical}. Name a column of such "
                "numbers with `level=`, or give one for all with `level=False, at_level=`."
            )
    errors = []
    for own in options:
        try:
            convert_levels(np.ones(1), source, own.vertical, np.zeros(1))
        except ValueError as error:
            errors.append(error)
        else:
            return own
    raise errors[0]


def _from_one(levels: Levels) -> Levels:
    """Levels that have only their positions, as DART numbers them."""
    if not levels.vertical.name.endswith("counted from 0"):
        return levels
    vertical = Vertical(f"{levels.dim}, counted from 1", "1")
    return replace(levels, vertical=vertical, at=lambda cells: levels.at(cells) + 1)


def _coordinate(
    members: Members, field: GriddedField, dim: Hashable | None, name: Hashable
) -> Levels:
    dataset = members.first
    variable, attrs = dataset[name].variable, dataset[name].attrs
    values = variable.values.ravel() if variable.ndim <= 1 else None
    vertical = vertical_of(name, attrs, values)
    counts = values is not None and values[0] in (0, 1) and (np.diff(values) == 1).all()
    is_native = "formula_terms" in attrs or vertical.quantity == "other"
    is_native |= bool(counts and dim and not (vertical.units or vertical.positive))
    if is_native:
        vertical = Vertical(vertical.name, "1")
    ends = (math.nan, math.nan)
    if values is not None and (bounds := (variable.encoding | attrs).get("bounds")) in dataset:
        ends = float(dataset[bounds].min()), float(dataset[bounds].max())
    at = _columns(members, field, dim, {"it": name}, lambda terms: terms["it"])
    return Levels(vertical, dim, at, ends, is_native)


def _parametric(
    members: Members, field: GriddedField, dim: Hashable | None, name: Hashable
) -> Iterator[Levels]:
    """The depths below the sea's surface, the pressures or the altitudes of CF's appendix D."""
    attrs = members.first[name].attrs
    standard = str(attrs.get("standard_name", ""))
    terms = {k.lower(): v for k, v in re.findall(r"(\w+):\s*(\S+)", attrs.get("formula_terms", ""))}
    if dim is None or not terms or not standard.startswith(("ocean_", "atmosphere_")):
        return
    label, ends = f"{standard} of {name}", (math.nan, math.nan)
    if standard.startswith("ocean_"):
        vertical, ends = Vertical(label, "m", "down"), (0, math.nan)
        if terms.get("eta") not in members.first.variables:
            terms.pop("eta", None)
    elif re.search("height|sleve", standard):
        vertical = Vertical(label, "m", "up", "altitude")
    else:
        vertical = Vertical(label, "Pa", "down", "air_pressure")

    def formula(given: Terms) -> xr.Variable:
        given = {key: _in_si(term) for key, term in given.items()}
        if not standard.startswith("ocean_"):
            return _decoded(standard, dim, given)
        given.setdefault("eta", xr.Variable((), 0.0))
        return given["eta"] - _decoded(standard, dim, given)

    yield Levels(
        vertical, dim, _columns(members, field, dim, terms, formula), ends, is_computed=True
    )


def _in_si(term: xr.Variable) -> xr.Variable:
    units = str(term.attrs.get("units", ""))
    target = {"length": "m", "pressure": "Pa"}.get(str(Vertical("", units).quantity))
    return xr.Variable(term.dims, convert(term.values, units, target))


def _decoded(standard: str, dim: Hashable, t: Terms) -> xr.Variable:
    import cf_xarray  # noqa: F401  (it adds the `cf` accessor)

    try:
        # cf_xarray's formulas for these two differ from those of the conventions.
        if standard == "ocean_s_coordinate":
            a, b, s = t["a"], t["b"], t["s"]
            c = (1 - b) * np.sinh(a * s) / np.sinh(a)
            c = c + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
            return t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * c
        if standard == "ocean_s_coordinate_g1":
            stretched = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
            return stretched + t["eta"] * (1 + stretched / t["depth"])
        named = {
            k: (v.dims, v.data, {"standard_name": _STANDARD_NAMES.get(k, k)}) for k, v in t.items()
        }
        attrs = {"standard_name": standard, "formula_terms": " ".join(f"{k}: {k}" for k in t)}
        dataset = xr.Dataset(named)
        if dim in dataset.dims:
            dataset = dataset.rename_dims({dim: "k"})
        dataset = dataset.assign_coords(
            k=("k", np.arange(dataset.sizes["k"]) + 1, attrs | {"axis": "Z"})
        )
        dataset.cf.decode_vertical_coords(outnames={"k": "level"})
        level = dataset["level"]
        return xr.Variable([dim if own == "k" else own for own in level.dims], level.values)
    except (KeyError, NotImplementedError) as error:
        raise ValueError(
            f"Cannot compute the levels of {standard} from the terms {listing(t)} ({error}). Give "
            "the observations' levels in the model's own coordinate, with no unit, in `level=`."
        ) from None


def _columns(
    members: Members,
    field: GriddedField,
    dim: Hashable | None,
    names: Mapping[str, Hashable],
    formula: Callable[[Terms], Any],
) -> Callable[[np.ndarray], np.ndarray]:
    """`Levels.at`, for a formula of some variables. They are read when it is first called."""

    @cache
    def terms() -> Terms:
        if absent := [name for name in names.values() if name not in members.first.variables]:
            raise ValueError(
                f"The levels of {field.name!r} need {listing(absent)}, which the files lack. Add "
                "that, or give levels in the model's own coordinate, with no unit, in `level=`."
            )
        return {key: _onto(members.mean(name), field) for key, name in names.items()}

    def at(cells: np.ndarray) -> np.ndarray:
        levels = formula({key: field.mesh.pick(term, cells) for key, term in terms().items()})
        sizes = {dim: field.layers[dim]} if dim else {}
        return levels.set_dims(sizes | {CELL: len(cells)}).values.reshape(-1, len(cells))

    return at


def _onto(term: xr.Variable, field: GriddedField) -> xr.Variable:
    """A variable moved to the field's cells and levels, from half a step beside them."""
    sizes = field.layers | field.mesh.sizes
    term = term.isel({d: 0 for d, n in term.sizes.items() if n == 1 and d not in field.mesh.sizes})
    for axis, dim in reversed(list(enumerate(term.dims))):
        if dim in sizes:
            continue
        own = list(sizes)[max(axis - term.ndim, -len(sizes))]  # the one as far from the end
        values, extra = np.moveaxis(term.values, axis, 0), sizes[own] - term.shape[axis]
        if own in term.dims or abs(extra) > 1:
            raise ValueError(
                f"The levels of {field.name!r} depend on a variable along {listing(term.dims)}, "
                "which is not its grid. Give levels in the model's own coordinate in `level=`."
            )
        if extra == 1:  # the outer faces, by extrapolation
            values = np.concatenate(
                [2 * values[:1] - values[1:2], values, 2 * values[-1:] - values[-2:-1]]
            )
        if extra:
            low, high = values[:-1], values[1:]
            values = (np.fmin(low, high) + np.fmax(low, high)) / 2  # beside land, the wet one
        dims = [own if other == dim else other for other in term.dims]
        term = xr.Variable(dims, np.moveaxis(values, 0, axis), term.attrs)
    return term
