"""Running a function of one tile on Dask: the mapping, clusters, progress, caches and resuming."""
