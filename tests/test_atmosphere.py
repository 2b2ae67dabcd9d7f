"""The LETKF on the `dinosaur` atmosphere. The model and the networks are the notebook's."""

import json
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest

import jaxda as da

pytestmark = pytest.mark.slow
NOTEBOOK = Path(__file__).parents[1] / "notebooks" / "8-atmosphere.ipynb"
HORIZONTAL = [(width, None) for width in (600.0, 700.0, 800.0, 950.0)]
VERTICAL = (1100.0, 0.4)  # the best on networks 3 and 4


@pytest.fixture(scope="module")
def notebook():
    """What the cells tagged "glue" define, at full length and in float32."""
    pytest.importorskip("dinosaur")
    names = {}
    with jax.enable_x64(False), pytest.MonkeyPatch.context() as patch:
        patch.delenv("JAXDA_SHORT_NOTEBOOKS", raising=False)
        for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"]:
            if "glue" in cell["metadata"].get("tags", []):
                exec("".join(cell["source"]), names)
        yield SimpleNamespace(**names)


def wind_error(notebook, twin, taper):
    system, truth, obs = twin
    result = da.assimilate(notebook.letkf(*taper), system, notebook.prior, obs, save=["mean"])
    errors = notebook.errors(result, truth)
    print(f"\n{taper}:", *(f"{name} {error:.2f}" for name, error in errors.items()), end="")
    return errors["u"]


@pytest.mark.parametrize("network", range(3))
def test_a_vertical_taper_wins_where_each_station_reads_one_level(notebook, network):
    twin = notebook.twin(network, all_levels=False)
    best = min(wind_error(notebook, twin, taper) for taper in HORIZONTAL)
    assert wind_error(notebook, twin, VERTICAL) < best


def test_the_wind_is_found_where_all_levels_are_read(notebook):
    assert wind_error(notebook, notebook.twin(0, all_levels=True), (1300.0, 0.4)) <= 1.6
