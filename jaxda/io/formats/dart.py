"""DART's observation sequences, as text: obs_seq.out and obs_seq.final."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxda.io.cells.messages import counted, listing
from jaxda.io.cells.names import look_up
from jaxda.io.cells.options import Options, as_list, check_cells, with_defaults
from jaxda.io.cells.text import first_lines, read_text
from jaxda.io.cells.units import Vertical
from jaxda.io.formats.delimited import LAYOUT
from jaxda.io.tables.feedback import Feedback
from jaxda.io.tables.records import Records, records_from
from jaxda.io.tables.table import Table

_MISSING = -888888.0
EPOCH = np.datetime64("1601-01-01", "us")
_QC = "DART quality control"
_MEANINGS = (
    "assimilated evaluated assimilated_no_posterior evaluated_no_posterior operator_failed "
    "kind_not_chosen bad_incoming_flag outlier no_vertical_conversion"
)
_FATES = {"assimilated": 0, "withheld": 1, "outside domain": 4, "rejected": 7}
_CODES = {-2: "none", -1: "surface", 1: "level", 2: "pressure", 3: "height", 4: "scale height"}
_VERTICALS = {  # ocean models keep depths under the code for heights, so it has no direction
    "level": Vertical("level", "1"),
    "pressure": Vertical("pressure", "Pa", "down", "air_pressure"),
    "height": Vertical("height", "m"),
    "scale height": Vertical("scale height", "scale height", "up"),
}
_RECORD = re.compile(r"obs\s*\d+", re.IGNORECASE)
_EXPONENT = re.compile(r"(?<=[\d.])(?:d|(?=[-+]\d{3}$))", re.IGNORECASE)  # 1.0D0 and 1.0-100


class _Lines:
    """The lines of a text that are not blank, counted from 0."""

    def __init__(self, text: str) -> None:
        lines = np.array([line.strip() for line in text.split("\n")], object)
        self.numbers = np.flatnonzero(lines != "") + 1
        self.lines = lines[self.numbers - 1]

    def fault(self, index: int | np.integer, wanted: str) -> ValueError:
        if index >= len(self.lines):
            return ValueError(f"This DART file is cut short: it ends where {wanted} belongs.")
        found = f"line {self.numbers[index]} holds {self.lines[index][:60]!r}"
        return ValueError(f"This DART file is garbled or cut short: {found}, not {wanted}.")

    def groups(self, index: int, form: str, wanted: str) -> tuple[str, ...]:
        """The parts of a line in the header, where a space stands for any spacing."""
        line = self.lines[index] if index < len(self.lines) else ""
        if match := re.fullmatch(form.replace(" ", r"\s*"), line, re.IGNORECASE):
            return match.groups()
        raise self.fault(index, wanted)

    def are(self, indices: np.ndarray, word: str) -> np.ndarray:
        return np.array([line.lower() == word for line in self.lines[indices]], bool)

    def require(self, sound: np.ndarray, indices: np.ndarray, wanted: str) -> None:
        if not sound.all():
            raise self.fault(indices[np.argmin(sound)], wanted)

    def floats(self, indices: np.ndarray, width: int, wanted: str) -> np.ndarray:
        """(width, n) numbers, from lines that hold `width` each."""
        cells = self.lines[indices]
        if width > 1:
            rows = [line.replace(",", " ").split() for line in cells]
            self.require(np.array([len(row) == width for row in rows]), indices, wanted)
            cells = np.array(rows, object)
        try:
            numbers = cells.astype(float)
        except ValueError:
            numbers = np.array([_fortran(cell) for cell in cells.ravel()])
        numbers = numbers.reshape(len(indices), width).T
        self.require(np.isinf(numbers).sum(axis=0) == 0, indices, wanted)
        return numbers


def _fortran(cell: str) -> float:
    """A number as Fortran may write it, or infinity if it is none."""
    try:
        return float(_EXPONENT.sub("e", cell))
    except ValueError:
        return np.inf


class _Header(NamedTuple):
    kinds: dict[int, str]
    copies: list[str]
    flags: list[str]
    records: int
    end: int


def recognizes(path: Path) -> bool:
    """Whether the file begins as an observation sequence does, in text or in binary."""
    first = next(filter(str.strip, first_lines(path)), "")
    return first.strip().lower() == "obs_sequence" or _is_binary(path)


def _is_binary(path: Path) -> bool:
    with path.open("rb") as file:
        return re.match(rb"(?=.{0,3}\x0c)[\0\x0c]{4,8}obs_sequence", file.read(20)) is not None


def records(path: Path, options: Options, text: dict[str, Any], need_time: bool) -> Records:
    """The file's records. `value=` names kinds, or another copy than the observations."""
    if _is_binary(path):
        raise ValueError(
            "This is a binary DART observation sequence. Convert it to text with DART's "
            "obs_sequence_tool, with write_binary_obs_sequence = .false."
        )
    if unused := [name for name in LAYOUT if name in text]:
        raise ValueError(f"`{unused[0]}` is for tables, and this is a DART observation sequence.")
    content = read_text(path, text)
    lines = _Lines(content)
    header = _header(lines)
    check_cells("The DART file", header.records, options)
    starts, ends = _extents(lines, header)
    _refuse_a_cut_number(lines, ends, whole=content[-1].isspace())
    copy, kinds = _chosen(header, options)
    columns = _definitions(lines, header, starts, ends)
    for index, label in enumerate(header.copies + header.flags):
        numbers = lines.floats(starts + 1 + index, 1, f"a number for {label!r}")[0]
        if label == copy or index >= len(header.copies):
            columns.setdefault(label, np.where(numbers == _MISSING, np.nan, numbers))
    if options.get("time_format") == "number":
        columns["time"] = (columns["time"] - EPOCH) / np.timedelta64(1, "D")
    frame = pd.DataFrame(columns, pd.Index(lines.numbers[starts], name="line"))
    frame = frame.loc[frame["kind"].isin(kinds)] if kinds else frame
    roles = Options(time="time", variable="kind", station=False)
    roles["variance"] = "variance" if np.isfinite(columns["variance"]).any() else False
    roles |= Options(level="level") if "lat" in frame else Options(coordinates=["x"], level=False)
    notes = (f"Read as a DART observation sequence: the copy {copy!r}, which states no units.",)
    attrs = {name: {"screened": True} for name in frame} | _flags(header, frame, copy)
    table = Table(frame, attrs=attrs, reports=True, verticals=_VERTICALS, notes=notes)
    options = with_defaults(options, roles) | Options(value=copy)
    return records_from(table, options, need_time=need_time)


def _header(lines: _Lines) -> _Header:
    lines.groups(1, "obs_(?:type|kind)_definitions", "'obs_type_definitions'")
    count = int(lines.groups(2, r"(\d{1,9})", "the number of kinds")[0])
    pairs = (lines.groups(3 + k, r"(\d{1,9})\s+(\S+)", "a kind's name") for k in range(count))
    kinds, at = {int(number): name.upper() for number, name in pairs}, 3 + count
    counts = lines.groups(at, r"num_copies: (\d{1,9}) num_qc: (\d{1,9})", "'num_copies: …'")
    copies, flags = map(int, counts)
    size = lines.groups(at + 1, r"num_obs: (\d{1,12}) max_num_obs: \d+", "'num_obs: …'")[0]
    end = at + 2 + copies + flags
    lines.groups(end, r"first: -?\d+ last: -?\d+", "'first: … last: …'")
    labels = [" ".join(label.split()) for label in lines.lines[at + 2 : end]]
    labels = [_QC if label.casefold() == _QC.casefold() else label for label in labels]
    if int(size) == 0 or copies == 0:
        raise ValueError("This DART file holds no values: it is empty, or an obs_seq.in.")
    return _Header(kinds, labels[:copies], labels[copies:], int(size), end + 1)


def _extents(lines: _Lines, header: _Header) -> tuple[np.ndarray, np.ndarray]:
    """Each record's first line, and the one after its last."""
    body = enumerate(lines.lines[header.end :], header.end)
    starts = np.array([k for k, line in body if line[0] in "Oo" and _RECORD.fullmatch(line)], int)
    if len(starts) == 0 or starts[0] != header.end:
        raise lines.fault(header.end, "'OBS 1'")
    if len(starts) != header.records:
        raise ValueError(
            f"This DART file is garbled or cut short: it declares "
            f"{counted(header.records, 'observation')}, but holds {len(starts):,}."
        )
    ends = np.append(starts[1:], len(lines.lines))
    least = 9 + len(header.copies) + len(header.flags)
    lines.require(ends - starts >= least, ends, "the rest of an observation")
    return starts, ends


def _refuse_a_cut_number(lines: _Lines, ends: np.ndarray, *, whole: bool) -> None:
    """Fortran writes every digit, so a short number with no line end after it has lost some."""
    *others, last = (len(line) for line in lines.lines[ends - 1])
    if not whole and others and last < min(others) and min(others) > 12:
        raise lines.fault(ends[-1] - 1, "a whole number and a line end")


def _chosen(header: _Header, options: Options) -> tuple[str, list[str]]:
    """The label of the copy to read, and the kinds to keep if not all."""
    names = [*header.kinds.values(), *header.copies]
    named = [look_up(name, names, "value") for name in as_list(options.get("value") or None)]
    copies = [name for name in named if name in header.copies]
    usual = [label for label in header.copies if "observation" in label.lower()][:1]
    if len(found := copies or usual or header.copies) > 1:
        raise ValueError(f"Name one of the DART copies {listing(found)} with `value=`.")
    return found[0], [name for name in named if name not in copies]


def _definitions(
    lines: _Lines, header: _Header, starts: np.ndarray, ends: np.ndarray
) -> dict[str, np.ndarray]:
    """Each record's place, kind, time and error variance.

    The links between records only put them in the order of their times, so they are not followed.
    """
    links = starts + 1 + len(header.copies) + len(header.flags)
    lines.floats(links, 3, "three links")
    lines.require(lines.are(links + 1, "obdef"), links + 1, "'obdef'")
    wrapped = ~lines.are(links + 4, "kind")  # some compilers put the level's code on a new line
    kind = links + 4 + wrapped
    lines.require(lines.are(kind, "kind") & (kind + 3 < ends), links + 4, "'kind' and its record")
    lines.lines[links[wrapped] + 3] += " " + lines.lines[links[wrapped] + 4]
    numbers, index = np.unique(lines.floats(kind + 1, 1, "a kind")[0], return_inverse=True)
    names = [f"ELEMENT_{-k:.0f}" if k < 0 else header.kinds.get(k, "") for k in numbers.tolist()]
    names = np.array(names, object)[index]
    lines.require(names != "", kind + 1, "the number of a kind in the header")
    seconds, days = clock = lines.floats(ends - 2, 2, "seconds and days")
    sound = (clock % 1 == 0).all(axis=0) & (clock >= 0).all(axis=0) & (seconds <= 86400)
    lines.require(sound & (days < 3e6), ends - 2, "seconds and days since 1601")
    variance = lines.floats(ends - 1, 1, "an error variance")[0]
    return _places(lines, links + 2) | {
        "time": EPOCH + (86400 * days + seconds).astype("timedelta64[s]"),
        "kind": names,
        "variance": np.where(variance == _MISSING, np.nan, variance),
    }


def _places(lines: _Lines, at: np.ndarray) -> dict[str, np.ndarray]:
    word = "loc1d" if lines.are(at[:1], "loc1d")[0] else "loc3d"
    lines.require(lines.are(at, word), at, "'loc3d' or 'loc1d', the locations that can be read")
    if word == "loc1d":
        x = lines.floats(at + 1, 1, "a position")[0]
        lines.require((x >= 0) & (x <= 1), at + 1, "a position from 0 to 1")
        return {"x": x}
    lon, lat, level, code = lines.floats(at + 1, 4, "a longitude, a latitude, a level and its code")
    inside = (np.abs(lon) < 2 * np.pi + 1e-3) & (np.abs(lat) < np.pi / 2 + 1e-3)
    lines.require(inside, at + 1, "a longitude and a latitude in radians")
    lines.require(np.isin(code, list(_CODES)), at + 1, "a level with a code from -2 to 4")
    return {
        "lat": np.degrees(lat).round(10).clip(-90, 90),
        "lon": np.degrees(lon).round(10),
        "level": np.where((code < 0) | (level == _MISSING), np.nan, level),
        "vertical": np.array([_CODES[k] for k in code.tolist()], object),
    }


def _flags(header: _Header, frame: pd.DataFrame, copy: str) -> dict[str, dict[str, Any]]:
    """DART's own flag decides or, before there is one, the first. 4 and up are left out."""
    attrs: dict[str, dict[str, Any]] = {label: {"informative": True} for label in header.flags}
    deciding = [_QC] if _QC in header.flags else header.flags[:1]
    for label in deciding:
        attrs[label] = {"accepted": [flag for flag in frame[label].unique() if flag <= 3]}
    if _QC in attrs:
        attrs[_QC] |= {"flag_values": list(range(9)), "flag_meanings": _MEANINGS}
    return attrs | {copy: {"screened": True, "ancillary_variables": deciding}}


def write(path: Path, feedback: Feedback) -> None:
    """Write an obs_seq.final, with the records in the order of their times."""
    kinds, numbers = _numbered(feedback.kinds)
    copies = {
        "observation": feedback.values,
        "prior ensemble mean": feedback.forecast,
        "posterior ensemble mean": feedback.analysis,
        "prior ensemble spread": feedback.forecast_std,
        "posterior ensemble spread": feedback.analysis_std,
    }
    flags = np.array([_FATES.get(fate, 5) for fate in feedback.fates.tolist()], int)
    flags += 2 * ((flags < 2) & np.isnan(feedback.analysis))
    cells = np.nan_to_num(np.stack([*copies.values(), 0 * flags, flags], axis=1), nan=_MISSING)
    elapsed = (feedback.times - EPOCH + np.timedelta64(500, "ms")) // np.timedelta64(1, "s")
    if (elapsed < 0).any():
        raise ValueError("DART has no times before 1601.")
    places, size = _written_places(feedback), len(flags)
    head = ["obs_sequence", "obs_type_definitions", len(kinds)]
    head += [f"{number:12} {kind}" for kind, number in kinds.items()]
    head += [f"num_copies: {len(copies)} num_qc: 2", f"num_obs: {size} max_num_obs: {size}"]
    head += [*copies, "Data QC", _QC, f"first: 1 last: {size}"]
    variances = np.nan_to_num(feedback.variances, nan=_MISSING).tolist()
    with path.open("w", encoding="ascii", newline="\n") as file:
        print(*head, sep="\n", file=file)
        for number, k in enumerate(np.argsort(elapsed, kind="stable").tolist(), start=1):
            links = f"{number - 1 or -1} {number + 1 if number < size else -1} -1"
            days, seconds = divmod(int(elapsed[k]), 86400)
            record = [f" OBS {number}", *cells[k].tolist(), links, "obdef", places[k], "kind"]
            print(*record, numbers[k], f"{seconds} {days}", variances[k], sep="\n", file=file)


def _numbered(kinds: np.ndarray) -> tuple[dict[str, int], list[int]]:
    """The kinds that the header defines, by the names that DART allows; and each record's."""
    codes, given = pd.factorize(kinds)
    names = [re.sub(r"[^A-Z0-9_]+", "_", kind.upper())[:31] for kind in given]
    if len(set(names)) < len(names) or "" in names:
        raise ValueError(
            f"DART's names have 1 to 31 capitals, digits and underscores, which do not tell the "
            f"kinds {listing(given)} apart. Rename them."
        )
    elements = {k: -int(k[8:]) for k in names if re.fullmatch(r"ELEMENT_[1-9]\d*", k)}
    defined = {k: n for n, k in enumerate((k for k in names if k not in elements), start=1)}
    return defined, np.array([(defined | elements)[name] for name in names])[codes].tolist()


def _written_places(feedback: Feedback) -> list[str]:
    positions = feedback.positions
    if not feedback.on_sphere:
        if positions.shape[1] != 1 or ((positions < 0) | (positions > 1)).any():
            raise ValueError("DART needs latitudes and longitudes, or one coordinate from 0 to 1.")
        return [f"loc1d\n{x!r}" for x in positions[:, 0].tolist()]
    levels, codes = np.full(len(positions), _MISSING), np.full(len(positions), -2)
    for name, rows, converted in feedback.levels_by_coordinate():
        word = "height" if name == "depth" else name
        levels[rows], codes[rows] = converted, next(k for k in _CODES if _CODES[k] == word)
    lat, lon = np.radians(positions[:, 0]), np.radians(positions[:, 1] % 360)
    rows = zip(lon.tolist(), lat.tolist(), levels.tolist(), codes.tolist(), strict=True)
    return ["loc3d\n" + " ".join(map(repr, row)) for row in rows]
