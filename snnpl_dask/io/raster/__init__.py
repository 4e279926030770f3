"""Rasters: GDAL formats and labelled arrays."""
