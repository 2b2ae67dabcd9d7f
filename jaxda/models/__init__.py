"""Models for twin experiments. Each is a module `f(x, cycle) -> x`."""

from jaxda.models.lorenz import Lorenz63, Lorenz96

__all__ = ["Lorenz63", "Lorenz96"]
