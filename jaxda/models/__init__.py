"""Models for twin experiments. Each is a module `f(x, cycle) -> x`."""

from jaxda.models.advection import Advection
from jaxda.models.heat import Heat
from jaxda.models.kuramoto import KuramotoSivashinsky
from jaxda.models.lorenz import Lorenz63, Lorenz96
from jaxda.models.lorenz2 import LorenzII
from jaxda.models.qg import QuasiGeostrophic
from jaxda.models.river import River

__all__ = [
    "Advection",
    "Heat",
    "KuramotoSivashinsky",
    "Lorenz63",
    "Lorenz96",
    "LorenzII",
    "QuasiGeostrophic",
    "River",
]
