"""One analysis of fields that a model outside Python has produced."""

import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np
import xarray as xr

from jaxda.core.base.errors import warn
from jaxda.core.observations import Observations
from jaxda.core.priors import Ensemble
from jaxda.core.space.geometry import AbstractGeometry, LatLon
from jaxda.core.space.labels import FieldLabels
from jaxda.core.system import System
from jaxda.filters.protocol import AbstractFilter
from jaxda.io.cells.messages import listing
from jaxda.io.cells.names import look_up, plain
from jaxda.io.fields.dataset import by_grid, fields_on, state_variables
from jaxda.io.tables.records import Records
from jaxda.offline.sampling import Sampling, sampling, vertical_dimension
from jaxda.run.assimilate import assimilate


@dataclass(frozen=True)
class Block:
    """The variables that share one horizontal grid. A staggered model has several."""

    members: dict[str, np.ndarray]
    geometry: AbstractGeometry
    labels: FieldLabels

    def changes(self, before: Self, member: Hashable) -> dict[str, xr.Variable]:
        """The members on their whole grid, NaN wherever they are as `before`."""
        changes = {}
        for name, values in self.members.items():
            field = self.labels.fields[name]
            values = np.where(values == before.members[name], np.nan, values)
            if set(self.labels.across) <= set(field.dims):
                values = self.labels.on_grid(values)
            values = values if field.valid is None else np.where(field.valid, values, np.nan)
            changes[name] = xr.Variable((member, *field.dims), values)
        return changes


def blocks_of(dataset: xr.Dataset, member: Hashable, variables: list[str] | None) -> list[Block]:
    """The named variables, or else all gridded ones in which the members differ."""
    names = state_variables(dataset, member, variables)
    grids = by_grid(dataset, member, names)
    placeless = grids.pop((), [])
    if variables is None:
        varying = {name for name in names if _has_spread(dataset[name], member)}
        if not varying:
            raise ValueError("The members are all alike, so observations cannot correct them.")
        grids = {grid: [n for n in group if n in varying] for grid, group in grids.items()}
        if copied := [name for name in placeless if name in varying]:
            warn(f"{listing(copied)}: on no grid, so not updated unless listed in `variables=`.")
        placeless = []
    blocks = []
    for grid, group in ((grid, group) for grid, group in grids.items() if group):
        members, geometry = fields_on(dataset, member, group + ([] if blocks else placeless), grid)
        assert isinstance(geometry.labels, FieldLabels)
        members = {name: values.astype(float) for name, values in members.items()}
        blocks.append(Block(members, geometry, geometry.labels))
    if not blocks:
        raise ValueError(f"None of {listing(names)} has latitudes and longitudes, or an x axis.")
    return blocks


def _has_spread(array: xr.DataArray, member: Hashable) -> bool:
    values = array.transpose(member, ...).values
    return bool((np.fmax.reduce(values) > np.fmin.reduce(values)).any())


def observed_variables(
    records: Records, blocks: list[Block], observes: str | Mapping[str, str] | None
) -> np.ndarray:
    """The variable of the members that each record measures."""
    fields = {
        name: field
        for block in blocks
        for name, field in block.labels.fields.items()
        if set(block.labels.across) <= set(field.dims)
    }
    kinds = list(dict.fromkeys(records.sensors.variables))
    given = dict.fromkeys(kinds, observes) if isinstance(observes, str) else observes or {}
    targets = {
        look_up(k, kinds, "observes"): look_up(v, fields, "observes") for k, v in given.items()
    }
    for kind in set(kinds) - set(targets):
        alike = [name for name in fields if plain(name) == plain(kind)]
        alike = alike or (list(fields) if len(kinds) == 1 else [])
        if len(alike) != 1:
            raise ValueError(
                f"Cannot tell which of the members' variables {listing(fields)} is measured by "
                f"{kind!r}. Name it with `observes=`, or leave such rows out with `where=`."
            )
        targets[kind] = alike[0]
    for name in set(targets.values()):
        _compare_units(records.units, name, str(fields[name].attrs.get("units", "")))
    return np.array([targets[kind] for kind in records.sensors.variables])[records.sensor]


def _compare_units(observed: str | None, name: str, modeled: str) -> None:
    def bare(unit: str) -> str:
        return re.sub(r"deg(rees?)?|elsius|elvin|ahrenheit|[ _°*^]", "", unit.lower())

    if observed and modeled and bare(observed) != bare(modeled):
        raise ValueError(
            f"The observations are in {observed!r}, but {name!r} is in {modeled!r}. Convert them "
            f"or, if the two are the same, set `units={modeled!r}`."
        )


class Operator:
    """Predicts every record from the members, wherever the record has a place in their domain."""

    def __init__(
        self, records: Records, targets: np.ndarray, blocks: list[Block], at_level: float | None
    ) -> None:
        self.positions = _positions(records, blocks[0].geometry)
        self.parts: list[tuple[np.ndarray, int, str, Sampling]] = []
        levels = records.sensors.levels
        if at_level is not None and levels is not None:
            raise ValueError("`at_level` is for observations with no levels, but these have them.")
        self.levels = np.full(len(targets), np.nan if at_level is None else at_level)
        self.levels = self.levels if levels is None else levels[records.sensor]
        placed = ~np.isnan(self.positions).any(axis=1)
        for index, block in enumerate(blocks):
            for name in set(targets[placed].tolist()) & set(block.members):
                rows = np.flatnonzero(placed & (targets == name))
                self._check_levels(records.take(rows), block, name, at_level)
                at = (self.positions[rows], self.levels[rows])
                self.parts.append(
                    (rows, index, name, sampling(block.geometry, block.labels, name, *at))
                )

    def _check_levels(self, records: Records, block: Block, name: str, at: float | None) -> None:
        dim, levels = vertical_dimension(block.labels, name), records.sensors.levels
        if dim is not None and levels is None and at is None:
            raise ValueError(
                f"{name!r} has several levels along {dim!r}, but the observations have none. Name "
                "their column with `level=`, or give one value for all with `at_level=`."
            )
        if dim is None and at is not None:
            raise ValueError(f"`at_level` is given, but {name!r} has only one level.")
        sensors = np.unique(records.sensor)
        kinds = {(records.sensors.stations[k], records.sensors.variables[k]) for k in sensors}
        if dim is None and len(kinds) < len(sensors):
            raise ValueError(
                f"Stations report at several levels, but {name!r} has only one. Choose the rows "
                "with `where=`, or ignore the levels with `level=False`."
            )

    def __call__(self, blocks: list[Block]) -> np.ndarray:
        """(N, records) predictions, NaN outside the domain."""
        count = len(next(iter(blocks[0].members.values())))
        predicted = np.full((count, len(self.levels)), np.nan)
        for rows, index, name, sample in self.parts:
            predicted[:, rows] = sample(blocks[index].members[name])
        return predicted


def _positions(records: Records, geometry: AbstractGeometry) -> np.ndarray:
    positions, on_sphere = records.positions, isinstance(geometry, LatLon)
    fits = positions is not None and positions.shape[1] == geometry.dimension
    if positions is None or not fits or on_sphere != records.sensors.on_sphere:
        cure = "`lat=` and `lon=`" if on_sphere else f"`coordinates=`, {geometry.dimension} of them"
        raise ValueError(
            f"The observations need positions like the members'. Name them with {cure}."
        )
    return positions


def _unchanged(x: Any, cycle: Any) -> Any:
    return x


def _predicted(x: Any, cycle: Any) -> Any:
    return x["predicted"].ravel()


def analyze(
    filter: AbstractFilter,
    blocks: list[Block],
    predicted: np.ndarray,
    obs: Observations,
    *,
    seed: int,
    reject: float | None,
) -> tuple[list[Block], np.ndarray]:
    """The blocks after one analysis, and which observations quality control rejected.

    The members' predictions ride along as a part of the state that has no place. Each grid is then
    analyzed on its own with the same weights, whichever grid was observed.
    """
    analyses, rejected = [], np.zeros(obs.sensors, bool)
    for block in blocks:
        system = System(_unchanged, _predicted, geometry=block.geometry)
        prior = Ensemble({"fields": block.members, "predicted": predicted[..., None, None]})
        key = jax.random.key(seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`predicted` has shape")  # it is meant to be global
            result = assimilate(
                filter, system, prior, obs, key=key, save=[], reject=reject, progress=False
            )
        analyses.append(replace(block, members=jax.device_get(result.state.members["fields"])))
        if result.rejected is not None:
            rejected = np.asarray(result.rejected[0])
    return analyses, rejected
