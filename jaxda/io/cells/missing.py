"""Numbers that stand for "no value"."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxda.core.base.errors import warn
from jaxda.io.cells.messages import counted, listing
from jaxda.io.cells.options import as_list

HUGE = 1e30
_NINES = [999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 1e20]
_LIMITS = [-32768, -32767, 32767, 65535, -2147483648, -2147483647, 2147483647]
_CODES = [*_NINES, *np.negative(_NINES), *_LIMITS, -99, -99.9, -99.99, -888, -8888, -7777]
_DOUBTFUL = [99, 99.9, 99.99, -9.99, -9.999]  # too likely to be measured to drop unasked


def split_codes(missing: Any) -> tuple[list[float], list[str]]:
    """The numbers and the words among the user's `missing=`."""
    numbers, words = [], []
    for code in as_list(missing):
        if isinstance(code, str):
            words.append(code)
        try:
            numbers.append(float(code.replace(",", ".") if isinstance(code, str) else code))
        except ValueError:
            continue
    return numbers, words


def matches(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Where values equal a code, or the float32 that a file rounded the code to."""
    with np.errstate(over="ignore"):
        return np.isin(values, np.concatenate([codes, np.array(codes, np.float32)]))


def is_customary(values: np.ndarray) -> np.ndarray:
    """Where values equal a number that often stands for a missing one."""
    return matches(values, _CODES + _DOUBTFUL)


def are_measured(values: np.ndarray) -> bool:
    """Whether the values are too varied to be codes."""
    return len(np.unique(values)) > 3


def without_codes(
    columns: np.ndarray,
    missing: Any,
    names: Sequence[str],
    attrs: Sequence[Mapping[str, Any]],
    *,
    degrees: bool = False,
) -> np.ndarray:
    """Columns, one a row, with NaN for the declared codes and, with a warning, unmistakable ones.

    A code is unmistakable if it is a customary one and lies far from the rest of its column. An
    empty `missing` says that there are no codes. In `degrees`, -99 is a longitude like any other.
    So is any number in a column whose `attrs` say that it is "screened", and -99 is only doubtful
    in one that has a "fill" of its own.
    """
    declared = [code for code in split_codes(missing)[0] if not degrees or abs(code) > 360]
    columns = np.where(matches(columns, declared), np.nan, columns)
    suspect = np.isinf(columns)
    if missing is None or as_list(missing):
        huge = np.abs(columns) >= HUGE
        suspect |= is_customary(columns)
        if not are_measured(columns[huge]):
            suspect |= huge
    screened = np.array([bool(item.get("screened")) for item in attrs])
    suspect[screened] = np.isinf(columns[screened]) | (np.abs(columns[screened]) >= HUGE)
    if degrees:
        suspect &= np.abs(columns) > 360
    dropped, kept = defaultdict(list), defaultdict(list)
    for index in np.flatnonzero(suspect.any(axis=1)).tolist():
        values = columns[index]
        rest = values[~suspect[index] & ~np.isnan(values)]
        for code in np.unique(values[suspect[index]]):
            remoteness = _remoteness(code, rest if len(rest) else columns[~suspect])
            doubtful = matches(code, _DOUBTFUL) or (attrs[index].get("fill") and abs(code) < 100)
            if degrees or (remoteness > 2 and not doubtful):
                dropped[code] += [names[index]] * int((values == code).sum())
                values[values == code] = np.nan
            elif remoteness > 0.5:
                kept[code] += [names[index]] * int((values == code).sum())
    _report(dropped, kept)
    return columns


def _report(dropped: dict[float, list[str]], kept: dict[float, list[str]]) -> None:
    def where(code: float, names: list[str]) -> str:
        return (
            f"{code:.10g}, in {counted(len(names), 'cell')} of {listing(dict.fromkeys(names), 4)},"
        )

    for code, names in dropped.items():
        keep = "" if np.isinf(code) else ", or `missing=[]` to keep it"
        warn(
            f"{where(code, names)} was read as missing. Set `missing={code:.10g}` to confirm{keep}."
        )
    for code, names in kept.items():
        warn(
            f"{where(code, names)} is far from the other values but was kept. Set "
            f"`missing={code:.10g}` if it marks a gap, or `missing=[]` if it does not."
        )


def _remoteness(code: float, rest: np.ndarray) -> float:
    """How far a code lies outside the other values, in units of their range."""
    rest = rest[~np.isnan(rest)]
    if np.isinf(code):
        return np.inf
    if len(rest) == 0:
        return np.inf if code < 0 or code >= 9999 else 0.0
    low, high = rest.min(), rest.max()
    if code <= -99 and low >= 0:
        return np.inf
    scale = max(high - low, abs(low) / 2, abs(high) / 2, 1e-300)
    return float(max(low - code, code - high)) / float(scale)
