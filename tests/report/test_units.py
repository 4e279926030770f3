"""Units are written as people write them."""

import pytest

from snnpl_dask.units import labelled, readable_unit, squared_unit, with_unit

SPELLINGS = {
    "°C": ["degree_Celsius", "degrees_C", "degC", "deg C", "Celsius", "degrees Celsius", "degree_C", "[C]"],
    "°F": ["degF", "degree_Fahrenheit"],
    "K": ["kelvin", "degK", "degrees_K", "Kelvin"],
    "°C/day": ["degC day-1", "degree_Celsius/day"],
    "%": ["percent"],
    "m": ["metre", "meters", "Meter"],
    "mm": ["millimeter", "millimetres"],
    "kg/m²": ["kg m-2", "kg m^-2", "kg m**-2", "kg/m2", "kg/m^2"],
    "m/s": ["m s-1", "meter second-1", "[m/s]"],
    "kg m⁻² s⁻¹": ["kg m-2 s-1"],
    "m³/m³": ["m3 m-3"],
    "µg/m³": ["ug m-3", "ug/m3"],
    "s⁻¹": ["s-1"],
    "": [None, "1", "dimensionless", "unit"],
}


@pytest.mark.parametrize("expected", SPELLINGS)
def test_spellings_of_a_unit_read_alike_and_a_readable_unit_stays(expected):
    assert {readable_unit(each) for each in [*SPELLINGS[expected], expected]} == {expected}


@pytest.mark.parametrize(
    "unit", ["ppm CO2", "PM10", "C", "g C", "degrees", "0.1 mm", "1e-3", "US survey foot"]
)
def test_what_is_not_recognised_is_kept(unit):
    assert readable_unit(unit) == unit


def test_amounts_labels_and_variances():
    assert [with_unit("2.5", unit) for unit in ("degC", "1")] == ["2.5 °C", "2.5"]
    assert [labelled("t", unit) for unit in ("degC", None)] == ["t (°C)", "t"]
    assert [squared_unit(unit) for unit in ("degC", "m s-1", "m2", None)] == ["°C²", "(m/s)²", "(m²)²", ""]
