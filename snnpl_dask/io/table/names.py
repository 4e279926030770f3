"""The usual names of coordinate columns, in any letter case and with or without a unit."""

import re
from collections.abc import Callable, Sequence
from typing import Any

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
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_IN_DEGREES = {"lon": 0, "long": 0, "lng": 0, "longitude": 0, "lat": 1, "latitude": 1}
_NOT_A_PLACE = re.compile(
    r"m|km|ft|utm|proj\w*|rot\w*|grid|rad\w*|min\w*|sec\w*|err\w*|sd|std|delta|index|idx"
)
_LOCATED = re.compile(r"([xy])(loc|location|pos|position)")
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


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORDS.findall(name)]


def loose_role(name: str) -> tuple[str, int] | None:
    """`role`, but also for a longer name that holds the word, such as site_longitude, GPSLat or Xloc."""
    if found := role(name):
        return found
    if located := _LOCATED.fullmatch(plain(name)):
        return "plane", "xy".index(located[1])
    words = _words(name[:80])
    axes = {_IN_DEGREES[word] for word in words if word in _IN_DEGREES}
    axes = axes or {axis for axis, word in enumerate(("longitude", "latitude")) if word in plain(name)}
    return ("degrees", min(axes)) if len(axes) == 1 and not any(map(_NOT_A_PLACE.fullmatch, words)) else None


def loose_pairs(names: Sequence[str]) -> list[tuple[str, str]]:
    """Every x and y of one family, by `loose_role`, whose names are otherwise alike."""

    def rest(name: str) -> str:
        return re.sub(
            r"longitude|latitude|long?|lng|lat|^[xy]|(east|west|north|south|[ewns])$", "", plain(name)
        )

    roles = [(name, found) for name in names if (found := loose_role(name))][:50]
    pairs = [(x, y) for x, (family, axis) in roles for y, other in roles if not axis and other == (family, 1)]
    return [(x, y) for x, y in pairs if rest(x) == rest(y) or role(x) or role(y)]


def are_degrees(x: str, y: str, role_of: Callable[[str], Any] = role) -> bool:
    return {role_of(x), role_of(y)} == {("degrees", 0), ("degrees", 1)}


def are_alike(x: str, y: str) -> bool:
    """Whether two names differ only in an x where the other has a y."""
    return len(x) == len(y) and [a + b for a, b in zip(x, y, strict=True) if a != b] in (["xy"], ["XY"])


def are_swapped(x: str, y: str) -> bool:
    first, second = loose_role(x), loose_role(y)
    return first is not None and first[1] == 1 and second == (first[0], 0)


def counts_backwards(heading: str, axis: int) -> bool:
    """Whether a heading or a unit says that longitudes count to the west, or latitudes to the south."""
    words = [word for word in _words(heading) if word != "positive"]
    backwards, forwards = ({"w", "west"}, {"e", "east"}) if axis == 0 else ({"s", "south"}, {"n", "north"})
    return bool(backwards.intersection(words[-1:])) and not {*forwards, "negative", "neg", "ve"} & set(words)


def is_row_label(name: str) -> bool:
    """Whether a column only numbers the rows, by the names that R, pandas and GIS programs give such a one."""
    text = plain(name)
    return bool(_LABEL.fullmatch(text)) and (not text.isdigit() or name.startswith("."))
