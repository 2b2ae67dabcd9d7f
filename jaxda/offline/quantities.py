"""Which quantity of the members each kind of observation measures."""

import re
from collections.abc import Mapping

import xarray as xr

from jaxda.core.base.errors import warn
from jaxda.io.cells.messages import listing
from jaxda.io.cells.names import look_up, plain
from jaxda.io.fields import wrf
from jaxda.io.fields.wrf import Derived
from jaxda.offline.state import State

_FAMILIES = (r"sea_(water|surface)_(\w+_)?temperature", r"sea_(water|surface)_(\w+_)?salinity")
_UNLIKE = "potential|conservative|absolute|reference|preformed"


def match(
    kinds: Mapping[str, str], state: State, observes: str | Mapping[str, str] | None
) -> dict[str, tuple[str, Derived]]:
    """The name and the formula of what each kind measures. `kinds` gives their standard names."""
    first = state.members.first
    names = dict.fromkeys([*state.updated, *state.members.variables()])
    known = {k: Derived((k,), lambda x: x, str(first[k].attrs.get("units", ""))) for k in names}
    known = wrf.quantities(first) | known
    standard = {k: str(first[k].attrs.get("standard_name", "")) if k in names else k for k in known}
    given = dict.fromkeys(kinds, observes) if isinstance(observes, str) else observes or {}
    targets = {
        look_up(k, kinds, "observes"): look_up(v, known, "observes") for k, v in given.items()
    }
    for kind in (kind for kind in kinds if kind not in targets):
        named = [name for name in known if plain(name) == plain(kind)]
        words = {kinds[kind], plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", kind))} - {""}
        alike = [name for name in known if standard[name] in words]
        found = [k for k in named if k == kind] or named or alike
        found = [name for name in found if name in state.updated] or found
        found = found or (state.updated if len(kinds) == 1 else [])
        if len(found) != 1:
            raise ValueError(
                f"Cannot tell which of the members' variables {listing(found or state.updated)} is "
                f"measured by {kind!r}. Name it with `observes=`, or leave such rows out with "
                "`where=`."
            )
        targets[kind] = found[0]
        _compare(kind, kinds[kind], found[0], standard[found[0]], first)
    return {kind: (name, known[name]) for kind, name in targets.items()}


def _compare(kind: str, observed: str, name: str, modeled: str, first: xr.Dataset) -> None:
    """Refuse a match that was not asked for, if the files say that the two differ."""
    confirm = f"`observes={kind}={name}`"
    description = str(first[name].attrs.get("description", "")) if name in first else ""
    if "perturbation" in description.lower():
        whole = [key for key, own in wrf.quantities(first).items() if own.inputs[0] == name]
        cures = "".join(f"`observes={kind}={key}`, or " for key in whole)
        raise ValueError(
            f"{name!r} is the {description}. Say what {kind!r} measures: {cures}{confirm} for the "
            "perturbation itself."
        )
    if not observed or not modeled or observed == modeled:
        return
    fault = f"{kind!r} measures {observed}, but {name!r} is {modeled}."
    if not any(re.fullmatch(f, observed) and re.fullmatch(f, modeled) for f in _FAMILIES):
        raise ValueError(f"{fault} If the one stands for the other, set {confirm}.")
    if re.findall(_UNLIKE, observed) != re.findall(_UNLIKE, modeled):
        warn(f"{fault} They were compared unconverted. To confirm, set {confirm}.")
