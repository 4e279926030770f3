"""Masks and zones as files hold them: across 180°, curved, invalid or smaller than a cell."""

import geopandas as gpd
import numpy as np
import pyarrow as pa
import pyogrio
import pytest
import shapely
from shapely import Polygon, box

import snnpl_dask as sn
from snnpl_dask.io.loading.masks import read_area
from snnpl_dask.io.loading.zones import read_zones
from tests.support.posterior import PARAMS, fixed_fit, observations
from tests.support.simulation import blank_grid

GLOBE = np.mgrid[-179.5:180, -89.5:90].reshape(2, -1).T
LON, LAT = GLOBE.T
FIJI = (abs(LON) > 177) & (abs(LAT + 17) < 2)
JUMP = box(177, -19, -177, -15)
SPLIT = box(177, -19, 180, -15) | box(-180, -19, -177, -15)
SEAM = [(177, -19), (180, -19), (-180, -19), (-177, -19), (-177, -15), (-180, -15), (180, -15), (177, -15)]
HOLE = box(179, -18, -179, -16).exterior
GRID = blank_grid(12, 14)


@pytest.mark.parametrize(
    ("shape", "inside"),
    [
        (JUMP, FIJI),
        (JUMP.reverse(), FIJI),
        (SPLIT, FIJI),
        (box(177, -19, 183, -15), FIJI),
        (Polygon(SEAM), FIJI),
        (Polygon(JUMP.exterior, [HOLE]), FIJI & ~((abs(LON) > 179) & (abs(LAT + 17) < 1))),
        (shapely.MultiPolygon([JUMP, box(0, 0, 1, 1)]), FIJI | ((LON == 0.5) & (LAT == 0.5))),
        (box(120, -30, -80, 30), ((LON > 120) | (LON < -80)) & (abs(LAT) < 30)),
        (Polygon([(-135, 70), (-45, 70), (45, 70), (135, 70)]), LAT > 70),
        (box(-180, -90, 180, 90), LON < 180),
        (box(-180, -90, 180, -60), LAT < -60),
        (box(0, -10, 360, 10), abs(LAT) < 10),
        (box(-170, -60, 170, 60), (abs(LON) < 170) & (abs(LAT) < 60)),
        (box(-170, -60, 170, 60).reverse(), (abs(LON) < 170) & (abs(LAT) < 60)),
        (box(-100, -20, 100, 20), (abs(LON) < 100) & (abs(LAT) < 20)),
    ],
)
def test_polygons_on_the_globe_hold_what_they_mean(shape, inside):
    frame = gpd.GeoSeries([shape], crs=4326)
    for places in (GLOBE, np.column_stack([LON % 360, LAT])):
        np.testing.assert_array_equal(read_area(frame).contains(places), inside)
        assert (
            np.sort(read_zones(frame).finder.members(places)[0]).tolist() == np.flatnonzero(inside).tolist()
        )


@pytest.mark.parametrize("shape", [JUMP, SPLIT])
def test_a_grid_across_the_antimeridian_is_only_as_wide_as_its_mask(shape):
    coords = np.random.default_rng(0).uniform([174, -20], [186, -14], (30, 2))
    fit, data = fixed_fit((coords + 180) % 360 - 180, coords[:, 1], PARAMS | {"scale": 300}, "EPSG:4326")
    result = sn.predict(fit, data, resolution=0.25, mask=gpd.GeoSeries([shape], crs=4326))
    assert result.prediction.shape == (16, 24) and result.prediction.notnull().all()
    assert ("short way" in result.attrs.get("warnings", "")) == (shape is JUMP)


def test_curves_become_lines(tmp_path):
    path = tmp_path / "curved.gpkg"
    head = b"\x01" + np.uint32([10, 1]).tobytes() + b"\x01" + np.uint32([8, 3]).tobytes()
    circle = (
        head + np.float64([0, 0, 20, 0, 0, 0]).tobytes()
    )  # CURVEPOLYGON (CIRCULARSTRING (0 0, 20 0, 0 0))
    table = pa.table({"shape": [circle, box(30, 0, 32, 2).wkb]})
    pyogrio.write_arrow(table, path, geometry_name="shape", geometry_type="Unknown", crs="EPSG:32632")
    np.testing.assert_allclose(
        shapely.area(shapely.from_wkb(read_zones(path).shapes)), [100 * np.pi, 4], 0.002
    )
    assert read_area(path).contains(np.array([[10, 9.9], [2, 8], [31, 1]])).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("invalid", "meant"),
    [
        (
            Polygon([(0, 0), (8, 8), (8, 0), (0, 8)]),
            Polygon([(0, 0), (4, 4), (0, 8)]) | Polygon([(8, 0), (4, 4), (8, 8)]),
        ),
        (
            Polygon([(0, 0), (9, 0), (9, 9), (4, 9), (7, 3), (2, 3), (4, 9), (0, 9)]),
            box(0, 0, 9, 9) - Polygon([(4, 9), (7, 3), (2, 3)]),
        ),
        (shapely.MultiPolygon([box(0, 0, 5, 5), box(2, 2, 8, 8)]), box(0, 0, 5, 5) | box(2, 2, 8, 8)),
    ],
)
def test_an_invalid_zone_is_repaired_with_a_warning(invalid, meant):
    result = sn.predict(
        *fixed_fit(*observations()), like=GRID, zones=gpd.GeoSeries([meant, invalid]), realizations=10
    )
    assert result.cells[0] == result.cells[1] and result.prediction[0] == result.prediction[1]
    assert "repaired. The first is number 2" in result.warnings


def test_a_zone_with_no_centre_takes_the_cells_that_it_overlaps():
    fit, data = fixed_fit(*observations())
    plot, strip, masked = box(3.1, 4.1, 3.2, 4.2), box(5.25, 2.2, 7.25, 2.3), box(9.2, 5.2, 11.2, 8.2)
    options = {"like": GRID, "mask": box(-1, -1, 9.1, 20), "tile_size": 16}
    zones = gpd.GeoSeries([plot, strip, masked, box(40, 0, 40.1, 0.1), None])
    result = sn.predict(fit, data, zones=zones, realizations=2000, **options)
    cells = sn.predict(fit, data, **options)
    along = cells.prediction.sel(x=[5, 6, 7], y=2).values @ [0.25, 1, 0.75] / 2
    np.testing.assert_allclose(result.prediction, [cells.prediction.sel(x=3, y=4), along, *[np.nan] * 3])
    assert result.variance[0] == pytest.approx(cells.variance.sel(x=3, y=4).item(), rel=0.15)
    assert (
        result.cells.values.tolist() == [1, 3, 0, 0, 0] and "2 of the 5 zones hold no cell" in result.warnings
    )
