"""Which options each job takes."""

from snnpl_dask.analysis.options.fit import FitOptions
from snnpl_dask.analysis.options.map import CheckOptions, MapOptions
from snnpl_dask.analysis.options.predict import PredictOptions
from snnpl_dask.analysis.options.run import RunOptions
from snnpl_dask.analysis.options.simulate import SimulateOptions
from snnpl_dask.analysis.options.validate import ValidateOptions
from snnpl_dask.analysis.options.variogram import VariogramOptions
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.runtime.cluster import ClusterOptions

READ = (ReadOptions, ClusterOptions)
FIT = (FitOptions, *READ)
PREDICT = (PredictOptions, *READ)
VALIDATE = (ValidateOptions, *FIT)
VARIOGRAM = (VariogramOptions, *READ)
SIMULATE = (SimulateOptions, *READ)
MAP = (MapOptions, CheckOptions, *FIT)
RUN = (RunOptions, ClusterOptions)

EVERY = (*VALIDATE, *PREDICT, *VARIOGRAM, *SIMULATE, *RUN)
