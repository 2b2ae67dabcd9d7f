"""Quality flags: which columns hold them, what they mean, and which values they remove."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxda.core.base.errors import warn
from jaxda.io.cells.messages import counted, listing
from jaxda.io.cells.names import flag_subject, look_up, plain
from jaxda.io.cells.options import Options, as_list
from jaxda.io.cells.text import clean, distinct
from jaxda.io.tables.columns import Columns
from jaxda.io.tables.table import Table

MARINE = {
    "flag_values": [0, 1, 2, 3, 4, 5, 6, 7, 8, 9],
    "flag_meanings": "no_qc_performed good probably_good probably_bad bad changed not_used "
    "nominal estimated missing",
}
"""The scale that Argo, OceanSITES and IMOS share, for files that cite it and do not spell it."""

_BAD = re.compile(
    r"(^|_)(bad|fail\w*|suspect|suspicious|questionable|doubtful|dubious|missing|invalid|wrong|"
    r"reject\w*|erroneous|worst|poor|spike|no_data|not_(good|valid|ok|deployed)|low_quality|"
    r"non_?functional|out(side)?_(of_)?(valid_)?range|do_not_use|unusable)(_|$)"
)
_GOOD = re.compile(
    r"(^|_)(good|ok|pass\w*|valid|best|high\w*|excellent|accept\w*|correct|changed|nominal|"
    r"adjusted|estimated|interpolated|unknown|no_qc\w*|no_quality_control|not_evaluated|"
    r"unchecked|not_checked)(_|$)"
)


def _key(flag: object) -> str:
    """One spelling for a flag: 4, "4.0" and b"4" are the same, as are "Bad" and "bad"."""
    text = clean(flag)
    try:
        return clean(float(text.replace(",", ".")))
    except ValueError:
        return plain(text) or text


@dataclass(frozen=True)
class _Scheme:
    """What the flags of one column mean, by its CF attributes, and which are accepted."""

    attrs: Mapping[str, Any]
    accepted: set[str] | None

    def meanings(self, flag: str) -> list[str]:
        """Those that hold for a flag. With `flag_masks` there may be several, or none."""
        meanings = [plain(word) for word in _items(self.attrs.get("flag_meanings"))]
        values = [_key(item) for item in _items(self.attrs.get("flag_values"))]
        masks = [_key(item) for item in _items(self.attrs.get("flag_masks"))]
        if masks and all(re.fullmatch(r"-?\d+", item) for item in [flag, *masks]):
            bits = [int(flag) & int(mask) for mask in masks]
            held = [str(b) == v for b, v in zip(bits, values, strict=False)] if values else bits
            return [meaning for meaning, on in zip(meanings, held, strict=False) if on]
        return [meaning for meaning, v in zip(meanings, values, strict=False) if v == flag]

    def passes(self, flag: str) -> bool | None:
        """Whether a value with this flag is kept, or None if nothing tells. A blank passes."""
        meanings = self.meanings(flag)
        if not flag:
            return True
        if self.accepted is not None:
            named = bool(meanings) and set(meanings) <= self.accepted
            return flag in self.accepted or "all" in self.accepted or named
        if "accepted" in self.attrs:
            return flag in map(_key, self.attrs["accepted"])
        if flag == "0" and not meanings and "flag_masks" in self.attrs:
            return True
        if any(map(_BAD.search, meanings or [flag])):
            return False
        return all(map(_GOOD.search, meanings or [flag])) or None

    def label(self, flag: str) -> str:
        meanings = self.meanings(flag)
        return f"{flag} ({', '.join(meanings)})" if meanings else flag


def _items(attribute: object) -> list[Any]:
    """An attribute that is an array, or text that lists its items."""
    if isinstance(attribute, str):
        return attribute.replace(",", " ").split()
    return [] if attribute is None else np.ravel(np.asarray(attribute)).tolist()


@dataclass
class Screening:
    """Values after their flags have been heeded.

    Attributes:
        values: (value columns, rows), NaN where a flag removed one.
        flags: Of the same shape: the flag that did, such as "TEMP_QC=4", or "".
        notes: A sentence for each flag column, with how many values each flag removed.
    """

    values: np.ndarray
    flags: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)


def screen(table: Table, columns: Columns, values: np.ndarray, options: Options) -> Screening:
    """Remove the values whose own flag, or that of their time or place, is not accepted."""
    owners = _flag_columns(table, columns, options)
    of_places = {k for name in _places(columns) for k in _own_flags(table, name)}
    of_values = [table.names[index] for index in owners if index not in of_places]
    accept = _accepted(options.get("accept"), [table.names[index] for index in owners], of_values)
    result = Screening(values)
    for index, copies in owners.items():
        name = table.names[index]
        scheme = _Scheme(table.attrs.get(name, {}), accept.get(name))
        _apply(table.frame.iloc[:, index], scheme, copies, result, alone=len(owners) == 1)
    return result


def rejected_rows(table: Table, name: str, options: Options) -> np.ndarray:
    """Where the flags of a column that is not observed, such as a measured depth, reject it."""
    rejected = np.zeros(len(table.frame), bool)
    for index in _own_flags(table, name) if options.get("flag") is not False else []:
        scheme = _Scheme(table.attrs.get(table.names[index], {}), None)
        codes, cells = distinct(table.frame.iloc[:, index])
        rejected |= np.array([scheme.passes(_key(cell)) is False for cell in cells])[codes]
    return rejected


def _places(columns: Columns) -> list[str]:
    """What the flags of a record's time and place are named after."""
    names = [*columns.time[:1], *columns.position, *as_list(columns.level)]
    return names + ["position"] * bool(columns.position)


def _accepted(accept: object, names: list[str], of_values: list[str]) -> dict[str, set[str]]:
    """A plain list is for the values' own flags: a sound position may be flagged as nominal."""
    if accept is None:
        return {}
    if not names and as_list(accept) != ["all"]:
        raise ValueError("`accept` is given, but no column holds flags. Name one with `flag=`.")
    usual = names if as_list(accept) == ["all"] else of_values or names
    given = accept if isinstance(accept, Mapping) else dict.fromkeys(usual, accept)
    return {look_up(k, names, "accept"): set(map(_key, as_list(v))) for k, v in given.items()}


def _flag_columns(table: Table, columns: Columns, options: Options) -> dict[int, list[int]]:
    """For the place of each flag column in the table, the value columns that it speaks of."""
    names, every = table.names, list(range(len(columns.values)))
    if (given := options.get("flag")) is not None:
        named = [look_up(name, names, "flag") for name in as_list(given or None)]
        own = {name: _own_flags(table, name) for name in columns.values}
        return {
            index: [k for k in every if index in own[columns.values[k]]] or every
            for index in map(names.index, named)
        }
    if not table.flag_columns:
        return {}
    owners: dict[int, list[int]] = {}
    for copy, name in enumerate(columns.values):
        for index in _own_flags(table, name):
            owners.setdefault(index, []).append(copy)
    places = _places(columns)
    for name in places:
        owners |= dict.fromkeys(_own_flags(table, name), every)
    general = [k for k, name in enumerate(names) if flag_subject(name) == "" and k not in owners]
    general = [k for k in general if not table.attrs.get(names[k], {}).get("informative")]
    alternate = len(general) > 1 and not any(k - 1 in general for k in general)
    for index in general:  # as in "temp, QF, salt, QF"
        before = names[index - 1]
        if not alternate or before in places:
            owners[index] = every
        elif before in columns.values:
            owners[index] = [columns.values.index(before)]
    return {k: copies for k, copies in owners.items() if names[k] not in columns.values}


def _own_flags(table: Table, name: str) -> list[int]:
    """The places of the flags that a column lists as ancillary, or that are named after it."""
    listed = _items(table.attrs.get(name, {}).get("ancillary_variables"))
    return [
        index
        for index, other in table.flag_columns
        if other in listed or flag_subject(other) == plain(name)
    ]


def _apply(
    column: pd.Series, scheme: _Scheme, copies: list[int], result: Screening, *, alone: bool
) -> None:
    codes, cells = distinct(column)
    flags, merged = np.unique([_key(cell) for cell in cells], return_inverse=True)
    flags, codes = flags.tolist(), merged[codes]
    present = ~np.isnan(result.values[copies])
    counts = np.bincount(codes, present.sum(axis=0), len(flags)).astype(int)
    verdicts = {flag: scheme.passes(flag) for flag, n in zip(flags, counts, strict=True) if n}

    def tally(verdict: bool | None) -> tuple[str, str]:
        chosen = [k for k, flag in enumerate(flags) if verdicts.get(flag, "") is verdict]
        parts = [f"{counts[k]:,} flagged {scheme.label(flags[k])}" for k in chosen[:8]]
        return counted(counts[chosen].sum(), "value"), ", ".join(parts) + ", …" * (len(chosen) > 8)

    if False in verdicts.values():
        failed = np.array([verdicts.get(flag) is False for flag in flags])[codes]
        labels = np.array([f"{column.name}={flag}" for flag in flags], object)[codes]
        if result.flags is None:
            result.flags = np.full(result.values.shape, "", object)
        result.flags[copies] = np.where(present & failed, labels, result.flags[copies])
        result.values[copies] = np.where(failed, np.nan, result.values[copies])
        result.notes.append("{!r} left out {}: {}.".format(column.name, *tally(False)))
        if scheme.accepted is None:
            kept = [flag for flag, verdict in verdicts.items() if flag and verdict is not False]
            kept = ", ".join(f if f.isdigit() else listing([f]) for f in kept[:8])
            given = f"[{kept}]" if alone else f"{{{column.name!r}: [{kept}]}}"
            confirm = f"`accept={given}` to confirm" if kept else "`accept=` to the flags to keep"
            warn(f"{result.notes[-1]} Set {confirm}, or `accept='all'` to keep every value.")
        elif True not in verdicts.values():
            warn(f"{result.notes[-1]} That is all of them: check `accept=`.")
    elif None not in verdicts.values():
        result.notes.append(f"{column.name!r} left out no value.")
    unknown = {flag for flag, verdict in verdicts.items() if verdict is None}
    if unknown and (scheme.attrs.get("flag_meanings") or unknown not in ({"0"}, {"1"})):
        warn(
            "Cannot tell whether the flags in {!r} mean good or bad, and kept {}: {}. List the "
            "good flags in `accept=`, or set `accept='all'`.".format(column.name, *tally(None))
        )
