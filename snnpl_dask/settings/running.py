"""The options of a run, which stand beside its pipeline file."""

import datetime
from dataclasses import dataclass
from typing import Any

from snnpl_dask.errors import InputError
from snnpl_dask.io.storage.addresses import Address
from snnpl_dask.options import Kind, Options, option, switch, unchecked


def _date(flag: str, value: Any) -> datetime.date:
    try:
        return datetime.date.fromisoformat(f"{value:%Y-%m-%d}" if isinstance(value, datetime.date) else value)
    except (TypeError, ValueError):
        raise InputError(f"{flag} must be a date written as YYYY-MM-DD, not {value!r}.") from None


@dataclass(frozen=True)
class RunOptions(Options):
    """The run"""

    input: Address | None = option(unchecked(Address, "INPUT"), "Read this in place of the file's input.")
    output: Address | None = option(unchecked(Address, "FOLDER"), "Write here in place of the file's output.")
    date: datetime.date | None = option(
        Kind(datetime.date | str, _date, "YYYY-MM-DD"),
        "The date for the file's placeholders. The default is today, in UTC.",
    )
    force: bool = option(switch(), "Also run the stages that are up to date.")
