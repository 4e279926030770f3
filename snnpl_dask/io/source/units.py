"""Units of length as files write them, looked up in PROJ's database."""

import re
from functools import cache

_COMMON = {"m": 1.0, "metre": 1.0, "km": 1e3, "kilometre": 1e3}
_SYNONYMS = {
    "surveyfoot": "usft",
    "footus": "usft",
    "ftus": "usft",
    "usfoot": "usft",
    "internationalfoot": "ft",
    "mile": "mi",
    "nmi": "kmi",
}
_MULTIPLE = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?)?[\s*.]*([a-z].*)", re.IGNORECASE)


def metres_in(unit: str) -> float | None:
    """The length of a unit such as `km`, `100 km` or `US_survey_foot`; None if it is not a known length."""
    match = _MULTIPLE.fullmatch(unit)
    if match is None:
        return None
    for name in (_plain(match[2]), _plain(match[2]).removesuffix("s")):
        if length := _COMMON.get(name) or _database().get(_SYNONYMS.get(name, name)):
            return float(match[1] or 1) * length or None
    return None


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower()).replace("meter", "metre").replace("feet", "foot")


@cache
def _database() -> dict[str, float]:
    from pyproj.database import get_units_map

    units = get_units_map(category="linear").values()
    return {
        _plain(name): unit.conv_factor for unit in units for name in (unit.name, unit.proj_short_name) if name
    }
