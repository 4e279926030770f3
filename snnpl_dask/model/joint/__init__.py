"""Covariances across slices: in space and time, or of two variables."""

from snnpl_dask.model.joint.base import Joint
from snnpl_dask.model.joint.bivariate import Bivariate
from snnpl_dask.model.joint.space_time import Gneiting, Persistent, Separable

JOINTS: dict[str, Joint] = {each.name: each for each in (Persistent(), Separable(), Gneiting(), Bivariate())}
