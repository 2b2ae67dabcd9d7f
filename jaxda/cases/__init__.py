"""Published twin experiments, as data. `jaxda twin` runs them."""

from jaxda.cases.case import Case, Method, Twin
from jaxda.cases.catalog import get, names

__all__ = ["Case", "Method", "Twin", "get", "names"]
