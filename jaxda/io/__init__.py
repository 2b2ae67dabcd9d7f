"""Users' own files: tables of observations, NetCDF fields, and restarts."""

from jaxda.io.fields import fields_from
from jaxda.io.observations import observations_from, read_observations
from jaxda.io.restart import load, save

__all__ = ["fields_from", "load", "observations_from", "read_observations", "save"]
