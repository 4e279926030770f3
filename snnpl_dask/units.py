"""Units as people write them, for the terminal, the report and pictures. Files keep their own spelling."""

import re

_DEGREE = r"(?:deg(?:rees?|s)?|°)[ _.]*"
_PHRASES = {  # these hold spaces, so they are replaced before a unit is split into factors
    rf"{_DEGREE}(?:c|celsius|centigrade)|celsius": "°C",
    rf"{_DEGREE}(?:f|fahrenheit)|fahrenheit": "°F",
    rf"{_DEGREE}(?:k|kelvins?)|kelvins?": "K",
    r"degrees?_(?:north|n)": "°N",
    r"degrees?_(?:east|e)": "°E",
    r"per[ _]?cent": "%",
}
_NAMES = {"metre": "m", "gram": "g", "second": "s", "litre": "L", "pascal": "Pa", "watt": "W", "joule": "J"}
_PREFIXES = {"": "", "kilo": "k", "hecto": "h", "centi": "c", "milli": "m", "micro": "µ", "nano": "n"}
_SYMBOLS = {prefix + name: p + symbol for prefix, p in _PREFIXES.items() for name, symbol in _NAMES.items()}
_SYMBOLS |= {f"u{symbol}": f"µ{symbol}" for symbol in ("g", "m", "mol")}
_NO_UNIT = {"", "1", "-", "none", "unit", "unitless", "dimensionless", "unknown", "n/a"}
# Only these are read as raised to a power: the digit of CO2 or PM10 is none.
_RAISED = r"(?:[kcdmµn]?(?:m|g|s|mol|L|W|J)|h?Pa|K|°C|sr|h|hr|ha|d|day|month|a|yr|year|ft)"
_POWER = re.compile(rf"({_RAISED})(?:\^|\*\*)?(-?[1-4])")
_SUPERSCRIPTS = str.maketrans("-1234", "⁻¹²³⁴")


def readable_unit(unit: str | None) -> str:
    """A CF, UDUNITS or GRIB unit as people write it: °C for degree_Celsius, and kg/m² for kg m-2.

    A pure number has the empty unit. What is not recognised stays as it is.
    """
    text = (unit or "").strip()
    if text.startswith("[") and text.endswith("]"):  # GDAL's form for GRIB, in which C is no coulomb
        text = {"C": "°C", "F": "°F"}.get(text[1:-1], text[1:-1])
    if text.lower() in _NO_UNIT:
        return ""
    for pattern, symbol in _PHRASES.items():
        text = re.sub(rf"(?<!\w)(?:{pattern})(?!\w)", symbol, text, flags=re.IGNORECASE)
    text = re.sub(r"\w+", _symbol, text)
    factors = text.split()
    powers = [_POWER.fullmatch(factor) for factor in factors]
    below = [power for power in powers if power and int(power[2]) < 0]
    if len(factors) == 2 and below == powers[1:] and "/" not in text:
        text = f"{factors[0]}/{below[0][1]}{below[0][2][1:].removeprefix('1')}"
    return re.sub(
        rf"(?<!\w){_POWER.pattern}(?!\w|\.\d)",
        lambda power: power[1] + power[2].translate(_SUPERSCRIPTS),
        text,
    )


def _symbol(word: re.Match[str]) -> str:
    name = word[0].lower().replace("meter", "metre").replace("liter", "litre")
    return _SYMBOLS.get(word[0]) or (len(name) > 4 and _SYMBOLS.get(name.removesuffix("s"))) or word[0]


def with_unit(amount: str, unit: str | None) -> str:
    """An amount followed by its readable unit, if it has one: 2.5 °C."""
    return f"{amount} {readable_unit(unit)}".rstrip()


def labelled(name: str, unit: str | None) -> str:
    """A name with its readable unit in brackets, if it has one: tavg (°C)."""
    text = readable_unit(unit)
    return f"{name} ({text})" if text else name


def squared_unit(unit: str | None) -> str:
    """The readable unit of a variance: °C², or (m/s)²."""
    text = readable_unit(unit)
    return text and (f"{text}²" if text.lstrip("°").isalpha() else f"({text})²")
