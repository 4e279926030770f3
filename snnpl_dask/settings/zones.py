"""The options of means over zones."""

from dataclasses import dataclass
from typing import Any

from snnpl_dask.errors import InputError
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.options import option, same_as, unchecked, whole
from snnpl_dask.settings.targets import FillOptions
from snnpl_dask.wording import opt


@dataclass(frozen=True, eq=False)
class ZoneOptions(FillOptions):
    zones: Any = option(
        unchecked(Any, "FILE"),
        "Give a row for each of these polygons, or each number in this raster: the mean of its targets.",
    )
    realizations: int = option(
        whole(10, 50_000), "The number of simulated fields behind the uncertainty of a zone's mean.", 1000
    )
    seed: int = same_as(ReadOptions, "seed", help="Of the fields that --zones simulates, and of --sample.")

    def check(self) -> None:
        if self.zones is None and "realizations" in self.given():
            raise InputError(
                f"{opt('realizations')} applies to {opt('zones')} only. "
                "For the fields themselves, use simulate."
            )
        # A raster of zones may be its own targets.
        if self.zones is None or self.ways or self.holes_only or self.bounds is not None:
            super().check()

    @property
    def target_files(self) -> list[Any]:
        return [*super().target_files, *([] if self.zones is None else [self.zones])]
