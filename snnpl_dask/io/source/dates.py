"""Dates as people write them, and as days since 1970-01-01 in any calendar."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from snnpl_dask.data.slices import Clock
from snnpl_dask.errors import InputError
from snnpl_dask.io.source.extras import require
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.wording import opt

STANDARD = "standard"  # as NumPy has it: Gregorian in every year
MIXED = "gregorian"  # CF's standard calendar, for data from before 1582-10-15, when it was Julian
EPOCH = "days since 1970-01-01"

_MILLISECONDS = 86_400_000
_REFORM = -141_427  # 1582-10-15
_ALIKE = {"gregorian": STANDARD, "proleptic_gregorian": STANDARD, "365_day": "noleap", "366_day": "all_leap"}
_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_TIME = (
    r"(?:(?:t|,? (?:at )?)(?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)? ?(?P<half>[ap])?"
    r"(?(half)\.?m\.?))? ?(?:z|utc|gmt)?(?:(?(hour)|(?!))(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_DAY, _NAME, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})\.?", r"(?P<year>\d{4}|\d\d)"
# Left for `re` to compile on first use, since every command imports this file and few read dates.
_FORMS = [
    _WEEKDAY + form + _TIME
    for form in (
        r"(?P<year>\d{4})[-/._](?P<month>\d\d?)(?:[-/._](?P<day>\d\d?))?",
        r"(?P<year>[12]\d{3})(?P<month>\d\d)(?P<day>\d\d)?",
        r"(?P<year>\d{4})-?(?P<ordinal>\d{3})",
        r"(?P<one>\d\d?)(?P<mark>[-/.])(?P<other>\d\d?)(?P=mark)" + _YEAR,
        r"(?P<month>\d\d?)[-/.](?P<year>\d{4})",
        _DAY + r"(?:\.? (?:of )?|[-/])?" + _NAME + r"(?:,? |[-/])?" + _YEAR,
        _NAME + r"[-/ ]" + _DAY + r"(?:,? |[-/])" + _YEAR,
        _NAME + r"(?:,? |[-/])(?P<year>\d{4})",
        r"(?P<year>\d{4})[-/ ]" + _NAME + r"(?:[-/ ]" + _DAY + ")?",
    )
]
_IN_A_NAME = [
    rf"(?<!\d){form}(?!\d)"
    for form in (
        r"([12]\d{3})([-_.]?)([01]\d)\2([0-3]\d)(?:[T_-]?([0-2]\d)(?:[-_.:h]?([0-5]\d)(?:[-_.:]?([0-5]\d))?)?(?=\D|$))?",
        r"([12]\d{3})[-_.]?([0-3]\d\d)",
        r"([12]\d{3})[-_.]?([01]\d)",
        r"([12]\d{3})",
    )
]


def calendar_of(name: Any) -> str:
    return _ALIKE.get(str(name).lower(), str(name).lower())


def rounded(days: Floats) -> Floats:
    """Round days to the millisecond, so that one moment has one number whichever file it is from."""
    return np.rint(days * _MILLISECONDS) / _MILLISECONDS + 0.0


def days_of(dates: Any) -> tuple[Floats, str]:
    """Convert an array of datetime64 or of cftime's dates to days since 1970. Also returns their calendar."""
    if dates.dtype.kind == "M":
        return rounded((dates.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")), STANDARD
    cftime, calendar = require("cftime", "netcdf", "Reading this calendar"), dates.flat[0].calendar
    days = rounded(np.asarray(cftime.date2num(dates, EPOCH, calendar), np.float64))
    return days, MIXED if calendar in (STANDARD, MIXED) and days.min() < _REFORM else calendar_of(calendar)


def text_of(time: float, clock: Clock) -> str:
    if clock.calendar is None:
        return f"{time:.15g}"
    if clock.calendar == STANDARD:
        moment = str(np.datetime64(round(time * 86_400), "s")).replace("T", " ")
    else:
        moment = str(
            require("cftime", "netcdf", "Writing this calendar").num2date(time, EPOCH, clock.calendar)
        )
    return moment.removesuffix(" 00:00:00")


def texts_of(times: Floats, clock: Clock) -> Any:
    distinct, rows = np.unique(times, return_inverse=True)
    return np.array([text_of(time, clock) for time in distinct.tolist()], object)[rows]


def _parts(label: str) -> dict[str, Any] | None:
    text = " ".join(label.lower().split())
    if re.fullmatch(r"[12]\d{7}(\d\d){1,3}", text):
        text = f"{text[:8]}t{text[8:]}"
    return next((match.groupdict() for form in _FORMS if (match := re.fullmatch(form, text))), None)


def order_of(labels: Iterable[str]) -> tuple[bool | None, str | None]:
    """Whether the day comes first, if some date settles that; otherwise a date that could be read both ways."""
    doubtful, dotted = None, False
    for label in labels:
        if (parts := _parts(label)) and parts.get("one"):
            one, other = int(parts["one"]), int(parts["other"])
            if (one > 12) != (other > 12):
                return one > 12, None
            dotted |= parts["mark"] == "."
            doubtful = doubtful or (label if one != other and one <= 12 else None)
    # Where people write dots, they write the day first.
    return (True, None) if dotted else (None, doubtful)


def ambiguous(label: str, where: str) -> InputError:
    return InputError(
        f"The date {label!r} in {where} is ambiguous, and no other date there says whether the day or the "
        f"month comes first. Give {opt('date_order', 'day-first')} or {opt('date_order', 'month-first')}."
    )


def month_number(name: str) -> int | None:
    """The number of a month, from its English name or the beginning of that."""
    return next((number for number, own in enumerate(_MONTHS, 1) if own.startswith(name.lower())), None)


def full_year(digits: str) -> int:
    """The year that some digits stand for. Two digits are a year from 1969 to 2068."""
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year < 69 else 1900)


def read_date(label: str, calendar: str = STANDARD, day_first: bool | None = None) -> float | None:
    """Parse a date to days since 1970, or None if it is no date of that calendar. A month means its first day."""
    if (parts := _parts(label)) is None:
        return None
    month, day = parts.get("month") or "1", parts.get("day") or "1"
    if parts.get("one"):
        month, day = (parts["one"], parts["other"]) if day_first is False else (parts["other"], parts["one"])
    named = month_number(month)
    year, ordinal = full_year(parts["year"]), int(parts.get("ordinal") or 1)
    hour, minute = (int(parts[name] or 0) for name in ("hour", "minute"))
    second, offset = float((parts["second"] or "0").replace(",", ".")), 0.0
    if (
        not (named or month.isdecimal())
        or hour > (12 if parts["half"] else 24)
        or minute > 59
        or second >= 61
    ):
        return None
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "p")
    if parts["sign"]:
        offset = float(parts["sign"] + "1") * (int(parts["hours"]) + int(parts["minutes"] or 0) / 60)
    try:
        start = _day(year, named or int(month), int(day), calendar)
        if ordinal < 1 or (ordinal > 1 and start + ordinal > _day(year + 1, 1, 1, calendar)):
            return None
    except ValueError:
        return None
    return float(rounded(np.array(start + ordinal - 1 + (hour - offset + minute / 60 + second / 3600) / 24)))


def _day(year: int, month: int, day: int, calendar: str) -> float:
    if calendar == STANDARD:
        return (datetime.date(year, month, day) - datetime.date(1970, 1, 1)).days
    cftime = require("cftime", "netcdf", "Reading this calendar")
    return float(cftime.date2num(cftime.datetime(year, month, day, calendar=calendar), EPOCH, calendar))


def dates_in_names(names: list[str]) -> list[float | None]:
    """The date in each name of a file or a band, by the first way of reading that tells them all apart."""
    order, doubtful = order_of(names)
    if doubtful is None and None not in (whole := [read_date(name, STANDARD, order) for name in names]):
        return whole
    best: list[float | None] = [None] * len(names)
    for form in _IN_A_NAME:
        found = [
            [date for match in re.finditer(form, name) if (date := _matched(match)) is not None]
            for name in names
        ]
        # A name may also hold a date of processing, or a version.
        for which in range(max(map(len, found))):
            dates = [each[which] if which < len(each) else None for each in found]
            if None not in dates and len(set(dates)) == len(dates):
                return dates
            best = dates if dates.count(None) < best.count(None) and len(set(dates)) > 1 else best
        if best.count(None) < len(best):
            break
    return best


def _matched(match: re.Match[str]) -> float | None:
    year, *rest = match.groups()
    if len(rest) < 2:
        return read_date(f"{year}-{rest[0] if rest else '01'}")
    _, month, day, *clock = rest
    return read_date(f"{year}-{month}-{day} " + ":".join(each or "00" for each in clock))
