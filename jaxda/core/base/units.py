"""Converting units, as files spell them."""

import re
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    import pint

_DEGREE = r"(?:°|º|deg(?:rees?)?\.?)[ _]?"
_SPELLINGS = {  # what Pint lacks, or takes for something else: "mb" would be a millibarn
    rf"(?:{_DEGREE})?(?:c|celsius|centigrade)|℃": "degC",
    rf"(?:{_DEGREE})?(?:f|fahrenheit)|℉": "degF",
    rf"(?:{_DEGREE})?(?:k|kelvins?)": "K",
    rf"{_DEGREE}(?:t|true)?": "degree",
    r"psu|pss(?:[-_ ]?78)?": "psu",
    r"1(?:\.0?)?e-0?3|0?\.001": "1e-3",
    r"hpa|mb|mbar|millibars?": "hPa",
    r"db|dbar|decibars?": "dbar",
    r"pa": "Pa",
    r"m|meters?|metres?|gpm": "m",
    r"km": "km",
    r"m/s(?:ec)?|mps|m ?s(?:\^|\*\*)?-1": "m/s",
    r"kts?|knots?": "knot",
    r"kph|kmh|km/hr?": "km/hour",
    r"cfs": "ft3/s",
    r"%|percent|pct": "percent",
    r"1|1\.0?|\(0 ?- ?1\)|fraction|dimensionless|unitless": "1",
}
_ALIKE = [{"psu", "1"}, {"psu", "1e-3"}, {"psu", "ppt"}, {"1e-3", "ppt"}, {"1e-3", "g/kg"}]
_TERM = re.compile(r"[ .*·]*(/)? *((?:[^\W\d]|°)+)(?:\^|\*\*)?\(?([-+]?\d)?\)?")
_RAISED = str.maketrans("⁻¹²³⁴−", "-1234-")


def spelled(unit: str | None) -> str:
    """One spelling for the commonest units, such as "degC". Any other is returned as it is."""
    return _spelled(" ".join(str(unit or "").split()))


@lru_cache(maxsize=1024)
def _spelled(unit: str) -> str:
    if unit in ("dB", "Mb", "MB"):  # only letter case tells these from pressures
        return unit
    known = (name for form, name in _SPELLINGS.items() if re.fullmatch(form, unit, re.IGNORECASE))
    return next(known, unit)


@cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry()


@lru_cache(maxsize=1024)
def _parsed(unit: str, power: int = 1) -> "pint.Unit | None":
    """A product of powers, as in "kg m-3" or "W/m^2". Pint is given names, never expressions."""
    import pint

    registry, text = _registry(), spelled(unit).translate(_RAISED)
    text = text[1:] if text == "1" or text.startswith("1/") else text
    terms = list(_TERM.finditer(text)) if len(text) < 80 else []
    if not unit or "".join(term[0] for term in terms) != text:
        return None
    if any(re.fullmatch(r"C|F|dB\w*|decibel\w*|Np|octave|decade", term[2]) for term in terms):
        return None  # C may be a coulomb, a degree or carbon, and logarithms do not scale
    product = " * ".join(
        f"{term[2]} ** {power * int(term[3] or 1) * (-1 if term[1] else 1)}" for term in terms
    )
    try:
        return registry.parse_units(product)
    except (pint.PintError, ValueError, TypeError, AttributeError):
        return None


def is_known(unit: str) -> bool:
    """Whether a text is a unit that can be converted or compared."""
    return spelled(unit) in _SPELLINGS.values() or _parsed(unit) is not None


def conversion(source: str, target: str, *, power: int = 1) -> tuple[float, float] | None:
    """The scale and offset from one unit to a power of another, or None if there are none.

    Two spellings of one unit give (1, 0), even if the unit is unknown. So does practical salinity,
    in "psu" and in "1e-3" or "1".
    """
    pair = {spelled(source), spelled(target)}
    bare = {re.sub(r"[ _*^]", "", unit) for unit in pair}
    if (power == 1 and len(bare) == 1) or pair in _ALIKE:
        return 1.0, 0.0
    start, end = _parsed(source), _parsed(target, power)
    if start is None or end is None:
        alike = power == 1 and len({unit.casefold() for unit in pair}) == 1
        return (1.0, 0.0) if alike else None
    registry = _registry()
    (size, root), (other_size, other_root) = map(registry.get_root_units, (start, end))
    if root != other_root:
        return None  # unlike dimensions, root units tell an angle from a ratio
    scale = float(np.divide(size, other_size))  # pyright: ignore
    return float(f"{scale:.15g}"), float(f"{registry.convert(0.0, start, end):.13g}")


def convert(
    values: Float[np.ndarray, "*n"],
    source: str | None,
    target: str | None,
    *,
    difference: bool = False,
    what: str = "The observations",
) -> Float[np.ndarray, "*n"]:
    """Values in another unit. Where either unit is not stated, they are returned as they are.

    Args:
        values: In the unit `source`.
        source: As a file spells it.
        target: The unit wanted.
        difference: Whether the values are errors or anomalies, which take no offset.
        what: How an error message begins.

    Raises:
        ValueError: If the two units are unknown, or measure different things.
    """
    if not source or not target:
        return values
    if (found := conversion(source, target)) is None:
        raise ValueError(
            f"{what} are in {source!r}, which cannot be converted to {target!r}. Convert them or, "
            "if the file's label is wrong, give the right one with `units=`."
        )
    scale, offset = found
    return values if found == (1, 0) else values * scale + (0 if difference else offset)
