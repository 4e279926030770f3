"""The tiled Zarr store."""
