"""The usual names of columns, variables and dimensions."""

import re
from collections.abc import Iterable
from typing import Any

from jaxda.io.cells.messages import listing
from jaxda.io.cells.text import clean


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


USUAL = {
    "datetime": _words("datetime date_time timestamp time_stamp valid_time dateandtime isotime"),
    "date": _words("date dates datum fecha obs_date observation_date sample_date yyyymmdd"),
    "time": _words("time times zeit uhrzeit heure hora obs_time observation_time time_counter"),
    "year": _words("year yr yyyy jahr"),
    "month": _words("month mon mo monat"),
    "day": _words("day dy dd tag"),
    "hour": _words("hour hr hh"),
    "minute": _words("minute mn"),
    "second": _words("second sec"),
    "step": _words("t step cycle time_step timestep years months days hours minutes seconds"),
    "zone": _words("tz tz_cd timezone time_zone"),
    "station": _words(
        "station station_id stationid station_code station_no station_number stn stid site "
        "site_id site_no site_code sensor sensor_id buoy buoy_id gauge gauge_id platform "
        "platform_id station_name site_name location location_id"
    ),
    "label": _words("id name"),
    "lat": _words("lat lats latitude nav_lat xlat lat_deg lat_dd latitude_deg lat_rho"),
    "lon": _words("lon lons long lng longitude nav_lon xlong lon_deg lon_dd longitude_deg lon_rho"),
    "level": _words("depth depth_m level lev plev pressure_level"),
    "variable": _words("variable parameter element obs_type quantity"),
    "value": _words("value values val obs observation observed measurement reading obs_value wert"),
    "error": _words(
        "error err std sd stdev stddev std_dev sigma uncertainty obs_error error_std obs_err "
        "stderr standard_error standard_deviation"
    ),
    "variance": _words("variance error_variance error_var obs_variance"),
    "units": _words("unit units"),
    "member": _words("member members ensemble ens ens_member member_id realization number"),
}
CLOCK_PARTS = ("year", "month", "day", "hour", "minute", "second")
TIME_ROLES = ("datetime", "date", "time", *CLOCK_PARTS, "step")

_ROLES = {name: role for role, names in USUAL.items() for name in names}
_UNIT = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]")
_SUFFIX = re.compile(r"(.+?)_(utc|gmt|local|lst|s|sec|ms|min|h|hr|d|seconds|minutes|hours|days)")
_MARK = r"(?:qc|qf|q?flags?|quality)(?:_(?:control|flags?|code|level))*"
_FLAGS = [re.compile(form) for form in (rf"(){_MARK}", rf"(.+?)_{_MARK}", rf"{_MARK}_(.+)")]
_ANCILLARY = re.compile(
    r"(.+_)?(qc|qf|q?flags?|quality)(_.+)?|qt_\d+|unnamed_\d+|index|row|record|doy|day_of_year|"
    r"(remark|comment|note)s?"
)
_IDENTIFIER = re.compile(r".+_id|(.+_)?(wmo|wban|usaf|imei|serial)(_.+)?|(platform|float)_number")
_DESCRIPTIVE = re.compile(r"(.+_)?(id|code|number|no|name|elevation|elev|altitude|alt|wmo)")


def split_unit(name: str) -> tuple[str, str]:
    """A heading such as "SST (degC)" as its name and its unit."""
    match = _UNIT.fullmatch(name)
    return (match[1], match[2].strip()) if match else (name, "")


def plain(name: Any) -> str:
    """A name in lower case, without its unit, and with underscores between its words."""
    return re.sub(r"[\W_]+", "_", split_unit(clean(name))[0].casefold()).strip("_")


def role_of(name: Any) -> str | None:
    """What a column of this name usually holds, as a key of `USUAL`."""
    word = plain(name)
    suffixed = _SUFFIX.fullmatch(word)
    if suffixed and _ROLES.get(suffixed[1]) in ("datetime", "date", "time"):
        word = suffixed[1]
    return _ROLES.get(word)


def time_suffix(name: str) -> str:
    """The unit or zone at the end of a name such as "time_utc" or "time_s"."""
    suffixed = _SUFFIX.fullmatch(plain(name))
    return suffixed[2] if suffixed else ""


def is_ancillary(name: Any, *, long: bool) -> bool:
    """Whether a column holds flags or counters or, in a long table, describes the station."""
    word = plain(name)
    return not clean(name) or bool(
        _ANCILLARY.fullmatch(word) or (long and _DESCRIPTIVE.fullmatch(word))
    )


def flag_subject(name: Any) -> str | None:
    """What a column of flags speaks of: "temp" for "TEMP_QC", "" for "flag"; None if it is none."""
    word = plain(name)
    return next((match[1] for form in _FLAGS if (match := form.fullmatch(word))), None)


def is_identifier(name: Any) -> bool:
    """Whether a column of numbers, such as "wmo_id", names something and measures nothing."""
    return _IDENTIFIER.fullmatch(plain(name)) is not None


def paired_errors(names: list[str]) -> dict[str, str]:
    """Columns such as "sst_error", by the column that they belong to."""
    by_word = {plain(name): name for name in names}
    pairs = ((name, f"{plain(name)}_{end}") for name in names for end in sorted(USUAL["error"]))
    return {name: by_word[word] for name, word in pairs if word in by_word}


def look_up(wanted: Any, names: Iterable[Any], keyword: str) -> Any:
    """The name that the user means, in any letter case and with or without its unit."""
    names = list(dict.fromkeys(names))
    for form in (clean, lambda name: clean(name).casefold(), plain):
        found = [name for name in names if form(name) == form(wanted)]
        if len(found) == 1:
            return found[0]
    raise ValueError(f"`{keyword}` must name one of {listing(names, 30)}, but is {wanted!r}.")
