"""The keywords of `read_observations` and `observations_from`."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any, Literal, TypedDict

MAX_CELLS = 50_000_000

Flags = int | str | Sequence[int | str]


class Options(TypedDict, total=False):
    """How to interpret a table. `observations_from` describes each keyword."""

    time: str | Sequence[str] | None
    value: str | Sequence[str] | None
    station: str | Literal[False] | None
    lat: str | Literal[False] | None
    lon: str | Literal[False] | None
    coordinates: Sequence[str] | None
    level: str | Literal[False] | None
    variable: str | Literal[False] | None
    error: str | Literal[False] | None
    variance: str | Literal[False] | None
    flag: str | Sequence[str] | Literal[False] | None
    accept: Flags | Mapping[str, Flags] | None
    locations: Mapping[Any, Sequence[float]] | None
    position: Sequence[float] | None
    where: Mapping[str, Any] | None
    missing: float | str | Sequence[float | str] | None
    decimal: Literal[".", ","] | None
    dayfirst: bool | None
    time_format: str | None
    timezone: str | None
    repeats: Literal["mean", "first", "last"] | None
    bin: Any
    window: Any
    time_unit: str
    units: str | Mapping[str, str] | None
    to_units: str | Mapping[str, str] | None
    positive: Literal["up", "down"] | None
    angles: str | Sequence[str] | Literal[False] | None
    max_cells: int | None


_CHOICES = {
    "decimal": (".", ","),
    "repeats": ("mean", "first", "last"),
    "dayfirst": (True, False),
    "positive": ("up", "down"),
}


def check_options(options: Options) -> None:
    """Refuse unknown keywords, unknown choices, and pairs that contradict each other."""
    known = list(Options.__annotations__)
    for name, given in options.items():
        if name not in known:
            close = get_close_matches(name, known, n=1)
            hint = f"Did you mean `{close[0]}`?" if close else f"They are: {', '.join(known)}."
            raise TypeError(f"`{name}` is not a keyword for reading observations. {hint}")
        if name in _CHOICES and given is not None and given not in _CHOICES[name]:
            raise ValueError(f"`{name}` must be one of {_CHOICES[name]}, but is {given!r}.")
        if name in ("where", "locations") and not isinstance(given, Mapping | None):
            raise TypeError(f"`{name}` must be a dict, but is a {type(given).__name__}.")
    for one, other in [("error", "variance"), ("coordinates", "lat"), ("coordinates", "lon")]:
        if options.get(one) and options.get(other):
            raise ValueError(f"`{one}` and `{other}` are alternatives: give only one of them.")
    if options.get("time_format") and options.get("dayfirst") is not None:
        raise ValueError("`time_format` already fixes the order of a date: leave out `dayfirst`.")


def with_defaults(options: Options, defaults: Options) -> Options:
    """The user's options and, for those that are not given, a format's own."""
    given: Any = {name: value for name, value in options.items() if value is not None}
    if given.get("error") is not None or given.get("variance") is not None:
        given = {"error": None, "variance": None} | given
    return defaults | given


def check_cells(what: str, cells: int, options: Options) -> None:
    """Refuse to load more values than `max_cells`."""
    if cells > (limit := options.get("max_cells") or MAX_CELLS):
        raise ValueError(
            f"{what} has {cells:,} cells, more than `max_cells={limit:_}`. Read a part of it, or "
            "raise `max_cells`."
        )


def as_list(given: Any) -> list[Any]:
    """A keyword that takes one item or several, as a list."""
    if given is None:
        return []
    return [given] if isinstance(given, str) or not hasattr(given, "__iter__") else list(given)
