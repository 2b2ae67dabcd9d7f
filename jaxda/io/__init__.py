"""Users' own files: tables of observations, NetCDF fields, and restarts."""

from jaxda.io.feedback import write_feedback
from jaxda.io.fields.dataset import fields_from
from jaxda.io.observations import observations_from, read_observations
from jaxda.io.restart.archive import load, save

__all__ = [
    "fields_from",
    "load",
    "observations_from",
    "read_observations",
    "save",
    "write_feedback",
]
