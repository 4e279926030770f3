"""Results as NetCDF, copied from a Zarr store chunk by chunk."""

import dask
import xarray as xr

from snnpl_dask.io.output.cf import without_fills
from snnpl_dask.io.raster.layers import NETCDF_LOCK
from snnpl_dask.io.storage.workspace import Build
from snnpl_dask.io.storage.zarr_store import zarr_store


def zarr_to_netcdf(build: Build, store: str) -> None:
    dataset = xr.open_zarr(zarr_store(store), decode_times=False, decode_timedelta=False).drop_encoding()
    bounds = [variable.attrs.get("bounds") for variable in dataset.variables.values()]
    encoding = {
        name: {"zlib": True, "complevel": 1, "chunksizes": variable.data.chunksize}
        for name, variable in dataset.data_vars.items()
        if variable.ndim and name not in bounds and variable.dtype.kind == "f"
    }
    for name, variable in dataset.variables.items():
        if name in bounds:
            variable.encoding["coordinates"] = None
        if variable.dtype.kind in "OT":
            dataset[name] = variable.compute().astype(object)  # xarray must see text to store it
    with build.file() as path, NETCDF_LOCK, dask.config.set(scheduler="synchronous"):
        try:
            without_fills(dataset).to_netcdf(path, engine="netcdf4", encoding=encoding)
        except RuntimeError as error:
            hint = " The disk may be full, or a quota reached." * ("HDF error" in str(error))
            raise OSError(f"{error}.{hint}") from None
