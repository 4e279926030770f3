"""One field, in every form that people have it, gives the same observations and one estimate."""

import gzip
import zipfile

import dask.dataframe as dd
import geopandas as gpd
import numpy as np
import pytest
import rasterio.shutil
import rioxarray
import xarray as xr
from rasterio import Affine
from rasterio.enums import ColorInterp

import snnpl_dask as sn
from tests.support.inputs import (
    NORTH_UP,
    as_frame,
    as_labelled,
    assert_reads,
    cells_of,
    rough_field,
    write_raster,
)

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

FIELD = rough_field()
VALID = np.isfinite(FIELD)
PACKED = np.where(VALID, (FIELD - 20) * 64, -32768).astype(np.int16)
FRAME = as_frame(FIELD).sample(frac=1, random_state=0)
ARRAY = as_labelled(FIELD)
FORMS = {}


def form(write):
    FORMS[write.__name__] = write
    return write


def scaled(file):
    file.scales, file.offsets = [1 / 64] * file.count, [20] * file.count


def geoframe():
    return gpd.GeoDataFrame(FRAME[["temp"]], geometry=gpd.points_from_xy(FRAME.lon, FRAME.lat), crs=4326)


def zipped(folder, pattern):
    with zipfile.ZipFile(folder / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("readme.txt", "Monthly means")
        for path in folder.glob(pattern):
            archive.write(path, f"data/{path.name}")
    return folder / "a.zip"


def saved(write, path, **options):
    write(path, **options)
    return path


def converted(folder, name, driver):
    rasterio.shutil.copy(geotiff(folder), folder / name, driver=driver)
    return folder / name


@form
def geotiff(folder):
    return write_raster(folder / "f.tif", FIELD.astype(np.float32))


@form
def nodata_value(folder):
    lowest = np.finfo(np.float32).min
    return write_raster(folder / "f.tif", np.where(VALID, FIELD, lowest).astype(np.float32), nodata=-3.4e38)


@form
def scale_and_offset(folder):
    return write_raster(folder / "f.tif", PACKED, nodata=-32768, edit=scaled, tiled=True, compress="lzw")


@form
def mask_band(folder):
    return write_raster(folder / "f.tif", np.nan_to_num(FIELD), edit=lambda file: file.write_mask(VALID))


@form
def alpha_band(folder):
    bands = np.stack([np.nan_to_num(FIELD), 255.0 * VALID])
    path = write_raster(folder / "f.tif", bands, alpha="YES")
    with rasterio.open(path) as file:
        assert file.colorinterp[1] == ColorInterp.alpha
    return path


@form
def south_up(folder):
    return write_raster(folder / "f.tif", FIELD[::-1], Affine(0.25, 0, 10, 0, 0.25, 44))


@form
def quarter_turn(folder):
    return write_raster(folder / "f.tif", FIELD.T, Affine(0, 0.25, 10, -0.25, 0, 50))


@form
def pixel_is_point(folder):
    return write_raster(folder / "f.tif", FIELD, edit=lambda file: file.update_tags(AREA_OR_POINT="Point"))


@form
def mosaic(folder):
    west = write_raster(folder / "w.tif", FIELD[:, :20])
    east = write_raster(folder / "e.tif", FIELD[:, 19:], NORTH_UP @ Affine.translation(19, 0))
    return sn.ingest([east, west], folder / "f.zarr", tile_size=100)["store"]


@form
def raster_in_zip(folder):
    geotiff(folder)
    return zipped(folder, "f.tif")


@form
def shapefile_in_zip(folder):
    geoframe().to_file(folder / "f.shp")
    return zipped(folder, "f.*")


@form
def csv_in_zip(folder):
    FRAME.to_csv(folder / "f.csv")
    return f"{zipped(folder, 'f.csv')}/data/f.csv"


@form
def netcdf_in_zip(folder):
    ARRAY.to_netcdf(folder / "f.nc")
    return zipped(folder, "f.nc")


@form
def gzipped_netcdf(folder):
    (folder / "f.nc.gz").write_bytes(gzip.compress(packed_netcdf(folder).read_bytes()))
    return folder / "f.nc.gz"


@form
def packed_netcdf(folder):
    encoding = {"dtype": "int16", "scale_factor": 1 / 64, "add_offset": 20.0, "_FillValue": -32768}
    return saved(ARRAY.to_netcdf, folder / "f.nc", encoding={"temp": encoding}, format="NETCDF3_CLASSIC")


@form
def transposed_netcdf_with_one_step(folder):
    time = xr.date_range("2001-02-30", periods=1, calendar="360_day", use_cftime=True)
    return saved(
        ARRAY[::-1, ::-1].expand_dims(time=time).transpose("lon", "time", "lat").to_netcdf, folder / "f.nc"
    )


@form
def two_dimensional_coordinates(folder):
    lon, lat = np.meshgrid(ARRAY.lon, ARRAY.lat)
    dims = ("j", "i")
    dataset = xr.Dataset({"temp": (dims, FIELD), "nav_lon": (dims, lon), "nav_lat": (dims, lat)})
    return saved(dataset.to_netcdf, folder / "f.nc")


@form
def stations(folder):
    return saved(FRAME.rename_axis("station").to_xarray().to_netcdf, folder / "f.nc")


@form
def gzipped_csv(folder):
    (folder / "f.csv.gz").write_bytes(gzip.compress(FRAME.to_csv(index=False).encode()))
    return folder / "f.csv.gz"


@form
def parquet_folder(folder):
    return saved(dd.from_pandas(FRAME, npartitions=3).to_parquet, folder / "f.parquet")


FORMS.update(
    cog=lambda folder: converted(folder, "c.tif", "COG"),
    vrt=lambda folder: converted(folder, "f.vrt", "VRT"),
    ascii_grid=lambda folder: converted(folder, "f.asc", "AAIGrid"),
    envi=lambda folder: converted(folder, "f.bil", "ENVI"),
    gdal_netcdf=lambda folder: converted(folder, "f.nc", "netCDF"),
    raster_geopackage=lambda folder: converted(folder, "f.gpkg", "GPKG"),
    netcdf_group=lambda folder: saved(ARRAY.to_netcdf, folder / "f.nc", group="product/daily"),
    zarr_2=lambda folder: saved(ARRAY.to_zarr, folder / "f.zarr", zarr_format=2),
    zarr_3=lambda folder: saved(
        ARRAY.fillna(-1).to_zarr, folder / "f.zarr", encoding={"temp": {"_FillValue": -1}}
    ),
    data_array=lambda folder: ARRAY,
    dask_array=lambda folder: ARRAY.chunk(10).to_dataset(),
    undecoded_rioxarray=lambda folder: rioxarray.open_rasterio(scale_and_offset(folder)),
    decoded_rioxarray=lambda folder: rioxarray.open_rasterio(scale_and_offset(folder), mask_and_scale=True),
    rotated_rioxarray=lambda folder: rioxarray.open_rasterio(quarter_turn(folder)),
    csv=lambda folder: saved(FRAME.to_csv, folder / "f.csv"),
    gridded_text=lambda folder: saved(as_frame(FIELD).to_csv, folder / "f.dat", sep=" ", index=False),
    scattered_text=lambda folder: saved(FRAME.to_csv, folder / "f.asc", sep=" ", index=False),
    european_csv=lambda folder: saved(
        FRAME.to_csv, folder / "f.csv", sep=";", decimal=",", encoding="utf-16"
    ),
    parquet=lambda folder: saved(FRAME.to_parquet, folder / "f.parquet", row_group_size=100),
    geoparquet=lambda folder: saved(geoframe().to_parquet, folder / "f.parquet"),
    geoarrow=lambda folder: saved(geoframe().to_parquet, folder / "f.parquet", geometry_encoding="geoarrow"),
    geopackage=lambda folder: saved(geoframe().to_file, folder / "f.gpkg"),
    shapefile=lambda folder: saved(geoframe().to_file, folder / "f.shp"),
    geojson=lambda folder: saved(geoframe().to_file, folder / "f.geojson"),
    excel=lambda folder: saved(FRAME.to_excel, folder / "f.xlsx", startrow=2, startcol=1),
    frame=lambda folder: FRAME,
    indexed_frame=lambda folder: ARRAY.to_dataframe(),
    geoframe=lambda folder: geoframe(),
    dask_frame=lambda folder: dd.from_pandas(FRAME, npartitions=3),
    point_store=lambda folder: sn.ingest(FRAME, folder / "f.zarr", tile_size=100)["store"],
)


@pytest.fixture(scope="module")
def estimate():
    rows = cells_of(FIELD)
    return sn.fit(sn.from_arrays(rows[:, :2], rows[:, 2], crs=4326))


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_one_estimate(name, tmp_path, estimate):
    data = sn.open(FORMS[name](tmp_path))
    assert data.source.geographic
    assert_reads(data, cells_of(FIELD))
    fit = sn.fit(data)
    assert fit.pairs == estimate.pairs
    assert fit.params == pytest.approx(estimate.params, rel=1e-5)


@pytest.mark.parametrize("shape", ["raster", "table", "window"])
def test_a_fit_across_the_antimeridian_equals_one_at_greenwich(shape, tmp_path):
    def fit_at(west):
        transform, options = Affine(0.25, 0, west, 0, -0.25, 50), {}
        if shape == "table":
            frame = as_frame(FIELD, transform)
            return sn.fit(frame.assign(lon=(frame.lon + 180) % 360 - 180))
        array = FIELD
        if shape == "window":
            array = np.roll(
                np.pad(FIELD, [(0, 0), (0, 1440 - 32)], constant_values=7), 4 * (west + 180), axis=1
            )
            transform, options = (
                Affine(0.25, 0, -180, 0, -0.25, 50),
                {"bbox": (west, 0, (west + 188) % 360 - 180, 90)},
            )
        return sn.fit(write_raster(tmp_path / f"{west}.tif", array, transform), tile_size=200, **options)

    across, greenwich = fit_at(176), fit_at(-4)
    assert across.n == VALID.sum()
    assert across.params == pytest.approx(greenwich.params, rel=1e-5)
