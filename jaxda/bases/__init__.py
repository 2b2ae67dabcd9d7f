"""Bases for the subspace filters: the leading directions of a covariance fitted to snapshots."""

from jaxda.bases.basis import Basis
from jaxda.bases.kernel import gaussian_process
from jaxda.bases.markov import gmrf
from jaxda.bases.principal import pca

__all__ = ["Basis", "gaussian_process", "gmrf", "pca"]
