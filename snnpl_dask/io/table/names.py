"""The usual names of coordinate columns, in any letter case and with or without a unit."""

import re
from collections.abc import Sequence

_DECORATIONS = r"(deg|degrees?|dd|decimal|dec|degreeseast|degreesnorth|e|n|wgs84|m|km|ft|coord(inate)?)*"
_FAMILIES = {
    "degrees": (
        rf"(decimal|dec)?(lon|long|lng|longitude|longitud|länge){_DECORATIONS}",
        rf"(decimal|dec)?(lat|latitude|latitud|breite){_DECORATIONS}",
    ),
    "grid": (rf"(utm)?(easting|east){_DECORATIONS}|utme", rf"(utm)?(northing|north){_DECORATIONS}|utmn"),
    "plane": (
        r"(point|coords?|utm)?x(utm|m|km|ft|coord(inate)?)*",
        r"(point|coords?|utm)?y(utm|m|km|ft|coord(inate)?)*",
    ),
}
_PATTERNS = {family: tuple(map(re.compile, pair)) for family, pair in _FAMILIES.items()}
_LABEL = re.compile(r"|\d+|unnamed\d+|id|fid|objectid|index|row|rownames?|nulldaskindex|indexlevel\d+")


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def role(name: str) -> tuple[str, int] | None:
    """The family of a coordinate's name, and 0 for x or 1 for y."""
    text = plain(name)
    for family, patterns in _PATTERNS.items():
        for axis, pattern in enumerate(patterns):
            if len(text) < 40 and pattern.fullmatch(text):
                return family, axis
    return None


def coordinate_pairs(names: Sequence[str]) -> list[tuple[str, str]]:
    """Every x and y of one family among the names."""
    roles = [(name, found) for name in names if (found := role(name))][:50]
    return [(x, y) for x, (family, axis) in roles for y, other in roles if not axis and other == (family, 1)]


def are_degrees(x: str, y: str) -> bool:
    return {role(x), role(y)} == {("degrees", 0), ("degrees", 1)}


def is_row_label(name: str) -> bool:
    """A column that only numbers the rows, as R, pandas and GIS programs write."""
    text = plain(name)
    return bool(_LABEL.fullmatch(text)) and (not text.isdigit() or name.startswith("."))
