"""Tiles of observations, their geometry, and running a function of one tile on Dask. No file access."""
