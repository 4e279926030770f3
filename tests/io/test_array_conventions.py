"""The CF conventions and CRSs: units, false origins, fills, grid mappings, groups and other bodies."""

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
import zarr
from rasterio import Affine

import snnpl_dask as sn
from tests.support.inputs import as_labelled, assert_reads, cells_of, rough_field, write_raster

FIELD = rough_field()
MERCATOR = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 15.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
}


def projected(x, y, unit, mapping):
    coords = {"y": ("y", y, {"units": unit}), "x": ("x", x, {"units": unit}), "map": ((), 0, mapping)}
    return xr.DataArray(np.ones((len(y), len(x))), coords, ("y", "x"), "z", {"grid_mapping": "map"})


@pytest.mark.parametrize(
    ("unit", "metres"),
    [
        ("km", 1e3),
        ("100 km", 1e5),
        ("1.0e3 Meters", 1e3),
        ("ft", 0.3048),
        ("feet", 0.3048),
        ("US_survey_foot", 1200 / 3937),
        ("nautical_miles", 1852),
    ],
)
@pytest.mark.parametrize("steps", [[0, 1, 2], [0, 1, 5]])
def test_axes_and_the_false_origin_are_in_the_unit_of_the_axes(unit, metres, steps):
    x, y = (5e5 + 1e3 * np.array(steps)) / metres, np.array([5e6, 5.001e6]) / metres
    data = sn.open(projected(x, y, unit, MERCATOR | {"false_easting": 5e5 / metres, "false_northing": 0.0}))
    place = pyproj.Transformer.from_crs(data.crs, 32633, always_xy=True).transform(*data.bounds[2:])
    assert place == pytest.approx((5e5 + 1e3 * steps[-1], 5.001e6), abs=1e-3)
    assert not data.warnings


def test_axes_in_metres_under_a_crs_in_feet_and_axes_in_no_known_unit():
    mapping = pyproj.CRS(2263).to_cf()
    assert sn.open(projected([0, 1200], [0, 1200], "m", mapping)).bounds[2] == pytest.approx(3937)
    assert sn.open(projected([0, 1e6], [0, 1e6], "feet", mapping)).bounds[2] == 1e6
    assert "'leagues' of 'x'" in sn.open(projected([0, 1], [0, 1], "leagues", mapping)).warnings[0]


@pytest.mark.parametrize(
    ("unit", "factor"), [("degrees_west", -1), ("degree_W", -1), ("radians", np.pi / 180)]
)
def test_longitudes_to_the_west_or_in_radians(unit, factor, tmp_path):
    array = as_labelled(FIELD)
    array.assign_coords(lon=("lon", factor * array.lon.data, {"units": unit})).to_netcdf(tmp_path / "a.nc")
    sn.ingest(tmp_path / "a.nc", tmp_path / "a.zarr")
    for name in ("a.nc", "a.zarr"):
        assert_reads(sn.open(tmp_path / name), cells_of(FIELD), 1e-9)


def packed(path, dtype, stored, **attrs):
    """Two rows, of which only the first is written."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in (("lat", 2), ("lon", len(stored))):
            file.createDimension(name, size)
            file.createVariable(name, "f8", name)[:] = range(size)
        variable = file.createVariable("t", dtype, ("lat", "lon"))
        variable[0] = stored
        variable.setncatts(attrs)
    return path


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "i8"])
@pytest.mark.parametrize("attrs", [{}, {"scale_factor": np.float32(0.25), "add_offset": np.float32(3)}])
def test_integers_that_were_never_written_are_left_out(dtype, attrs, tmp_path):
    path = packed(tmp_path / "a.nc", dtype, [1, 2, 9], **attrs)
    with netCDF4.Dataset(path) as file:
        expected = file["t"][:]
    with xr.open_dataset(path) as dataset:
        for info in (sn.info(path), sn.info(dataset)):
            assert (info["n"], info["mean"]) == (3, expected.mean())


@pytest.mark.parametrize(
    ("scale", "offset", "valid", "n", "warned"),
    [
        (1e-4, 0.0, [0.0, 1e4], 2, True),
        (0.01, 300.0, [150.0, 400.0], 3, False),
        (0.01, 0.0, [0.0, 1e3], 3, True),
    ],
)
def test_a_floating_valid_range_of_packed_integers(scale, offset, valid, n, warned, tmp_path):
    attrs = {"scale_factor": scale, "add_offset": offset, "valid_range": valid}
    data = sn.open(packed(tmp_path / "a.nc", "i2", [-500, 500, 9000, 32000], **attrs))
    assert (data.n, len(data.warnings)) == (n, warned)


@pytest.mark.parametrize("stated", ["g: lat lon p: x y", "p: x y g: lat lon"])
def test_of_two_grid_mappings_that_of_the_coordinates_is_used(stated, tmp_path):
    array = projected([5e5, 5.01e5], [5e6, 5.01e6], "m", pyproj.CRS(25833).to_cf()).rename(map="p")
    degrees = {"lon": (("y", "x"), [[15, 15.1]] * 2), "lat": (("y", "x"), [[45, 45], [45.1, 45.1]])}
    array = array.assign_coords(g=((), 0, pyproj.CRS(4258).to_cf()), **degrees)
    array.assign_attrs(grid_mapping=stated).to_netcdf(tmp_path / "a.nc")
    for options, crs, west in (({}, "EPSG:25833", 5e5), ({"x": "lon", "y": "lat"}, "EPSG:4258", 15)):
        data = sn.open(tmp_path / "a.nc", **options)
        assert (data.crs, data.bounds[0]) == (crs, west)


@pytest.mark.parametrize("kind", ["sibling", "sibling with other dimensions", "parent"])
@pytest.mark.parametrize("form", ["a.nc", "a.zarr", "memory"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_coordinates_in_another_group(kind, form, tmp_path):
    array = as_labelled(FIELD)
    if kind == "parent":
        groups = {"/": xr.Dataset(coords=array.coords), "data": array.drop_vars(["lat", "lon"]).to_dataset()}
    else:
        dims, (lon, lat) = ("line", "pixel"), np.meshgrid(array.lon, array.lat)
        own = dims if kind == "sibling" else ("scan", "point")
        navigation = xr.Dataset({"longitude": (own, lon), "latitude": (own, lat)})
        groups = {"navigation": navigation, "data": xr.Dataset({"temp": (dims, FIELD)})}
    input = tree = xr.DataTree.from_dict(groups)
    if form != "memory":
        (tree.to_netcdf if form == "a.nc" else tree.to_zarr)(input := tmp_path / form)
    for variable in (None, "temp", "data/temp"):
        data = sn.open(input, variable=variable)
        assert_reads(data, cells_of(FIELD))
        assert data.crs == "EPSG:4326"


def test_a_chunk_too_large_to_decode_is_refused(tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr")
    shape = (40, 10_000, 10_000)
    group.create_array("z", shape=shape, chunks=shape, dtype="f4", dimension_names=("time", "y", "x"))
    with pytest.raises(sn.InputError, match="above the limit of 4 GiB"):
        sn.open(tmp_path / "a.zarr", index={"time": 0}, bbox=(0, 0, 5, 5))


@pytest.mark.parametrize(
    ("datum", "code"),
    [
        ("+ellps=intl", None),
        ("+ellps=GRS80", None),
        ("+ellps=intl +towgs84=-7,-8,-21", None),
        ("+ellps=GRS80 +towgs84=0,0,0", "EPSG:25833"),
        ("+datum=WGS84", "EPSG:32633"),
    ],
)
def test_a_crs_gets_a_code_only_if_that_moves_nothing(datum, code, tmp_path):
    own = f"+proj=utm +zone=33 {datum}"
    path = write_raster(tmp_path / "a.tif", FIELD, Affine(100, 0, 5e5, 0, -100, 5.5e6), own)
    for crs in (sn.open(path).crs, sn.open(path, crs=own).crs):
        assert crs == code if code else crs.startswith("PROJCS")
        first, second = (pyproj.Transformer.from_crs(each, 4326, always_xy=True) for each in (own, crs))
        assert first.transform(5e5, 5.5e6) == pytest.approx(second.transform(5e5, 5.5e6), abs=1e-8)


@pytest.mark.parametrize(
    ("crs", "radius"),
    [
        ("IAU_2015:49900", 3396.19),
        ("IAU_2015:49902", (2 * 3396.19 + 3376.2) / 3),
        ("+proj=longlat +R=1737400", 1737.4),
        ("EPSG:4267", 6371.0088),
    ],
)
def test_the_radius_is_that_of_the_body(crs, radius, tmp_path):
    sn.ingest(data := sn.open(as_labelled(FIELD), crs=crs), tmp_path / "a.zarr")
    for source in (data.source, sn.open(tmp_path / "a.zarr").source):
        assert source.geographic
        assert source.radius == pytest.approx(radius)


def test_a_grid_mapping_may_name_another_body_by_its_radius_alone():
    def radius(stated):
        mapping = {"grid_mapping_name": "latitude_longitude", "earth_radius": stated}
        return sn.open(as_labelled(FIELD).assign_coords(crs=((), 0, mapping))).source.radius

    assert [radius(3396190.0), radius(6371229.0), radius(6371.229)] == [3396.19, 6371.0088, 6371.0088]
