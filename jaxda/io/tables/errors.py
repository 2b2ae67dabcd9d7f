"""Telling which column holds the errors of each column of values."""

from jaxda.core.base.errors import warn
from jaxda.core.base.units import conversion, is_known
from jaxda.io.tables.table import Table


def error_scales(
    table: Table, errors: dict[str, str], *, squared: bool, named: bool
) -> dict[str, float]:
    """By value column, the factor from its error's unit to its own. Empty if they are no errors.

    Args:
        table: With the columns' units.
        errors: The column of errors for each column of values.
        squared: Whether they are variances.
        named: Whether the user named them, so that a mismatch is an error and not a bad guess.
    """
    scales = {}
    for value, error in errors.items():
        unit, target = table.unit(error), table.unit(value)
        scales[value] = 1.0
        if not unit or unit == target:
            continue
        if target and (linear := conversion(unit, target, power=2 if squared else 1)):
            scales[value] = linear[0]
        elif is_known(unit) and (is_known(target) or _is_density(error, unit)):
            fault = f"{error!r} is in {unit!r}, so it cannot hold the errors of {value!r}"
            cure = f"set `units={{{error!r}: ...}}` if its unit is wrong"
            if named:
                raise ValueError(f"{fault}. Convert it, or {cure}.")
            warn(f"{fault}, and no errors were read. Set `error=False` to confirm, or {cure}.")
            return {}
    return scales


def _is_density(name: str, unit: str) -> bool:
    return name.lower().startswith("sigma") and conversion(unit, "kg m-3") is not None
