"""The classical Runge-Kutta method, which diffrax lacks and the published experiments use."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
from jaxtyping import PyTree


class RK4(diffrax.AbstractSolver):
    """The four stages written out flat: as fast as a plain loop, with both modes of autodiff."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree, solver_state: None,
        made_jump: Any,
    ) -> tuple:  # fmt: skip
        h = terms.contr(t0, t1)

        def slope(fraction: float, k: PyTree) -> PyTree:
            y = jax.tree.map(lambda y, k: y + fraction * h * k, y0, k)
            return terms.vf(t0 + fraction * (t1 - t0), y, args)

        k1 = terms.vf(t0, y0, args)
        k2 = slope(0.5, k1)
        k3 = slope(0.5, k2)
        k4 = slope(1.0, k3)
        y1 = jax.tree.map(
            lambda y, a, b, c, d: y + h / 6 * (a + 2 * (b + c) + d), y0, k1, k2, k3, k4
        )
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
