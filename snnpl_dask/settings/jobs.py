"""Which options each job takes."""

from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.runtime.cluster import ClusterOptions
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.mapping import CheckOptions, MapOptions
from snnpl_dask.settings.predicting import PredictOptions
from snnpl_dask.settings.running import RunOptions
from snnpl_dask.settings.simulating import SimulateOptions
from snnpl_dask.settings.validating import ValidateOptions
from snnpl_dask.settings.variogram import VariogramOptions

READ = (ReadOptions, ClusterOptions)
FIT = (FitOptions, *READ)
PREDICT = (PredictOptions, *READ)
VALIDATE = (ValidateOptions, *FIT)
VARIOGRAM = (VariogramOptions, *READ)
SIMULATE = (SimulateOptions, *READ)
MAP = (MapOptions, CheckOptions, *FIT)
RUN = (RunOptions, ClusterOptions)

EVERY = (*VALIDATE, *PREDICT, *VARIOGRAM, *SIMULATE, *RUN)
