"""The LETKF against NumPy on a 32 × 32 grid, by members, layers and observation error."""

import itertools

import numpy as np

from bench.grids import Field, against

ERRORS = (1.0, 0.1, 0.01)


def row(field, errors=ERRORS, rounds=3):
    """Print how many times as fast as NumPy each error sd runs, and return those ratios."""
    tolerance = 1e-8 if field.dtype is np.float64 else None
    races = [against(field.jaxda(sd), field.numpy_letkf(sd), tolerance, rounds) for sd in errors]
    ratios, seconds, differences = zip(*races, strict=True)
    print(
        f"  {field}: {' / '.join(f'{ratio:.2f}' for ratio in ratios)} x; NumPy takes "
        f"{1e3 * np.median(seconds):.0f} ms; differs by {max(differences):.0e}"
    )
    return ratios


def twelve():
    ratios = [row(Field(members, layers)) for layers in (1, 30) for members in (40, 80)]
    print(
        f"  worst {np.min(ratios):.2f}, best {np.max(ratios):.2f}, "
        f"geometric mean {np.exp(np.log(ratios).mean()):.2f}"
    )


def main():
    print(f"At error sd {' / '.join(map(str, ERRORS))}")
    twelve()
    for members, layers in itertools.product((20, 160), (1, 30)):
        row(Field(members, layers), rounds=1)
    row(Field(40, 30, vertical=4.0), rounds=1)
    for layers in (1, 30):  # NumPy's float32 loses digits, so here a difference is only shown
        row(Field(40, layers, dtype=np.float32))
    print("As the error sd falls from 1 to 0.01")
    for layers in (1, 30):
        row(Field(40, layers), np.geomspace(1, 0.01, 9))
