"""stages.json: which stages of an analysis are done, and from what."""

import hashlib
import json
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from snnpl_dask.errors import InputError, log
from snnpl_dask.io.storage import files
from snnpl_dask.version import VERSION
from snnpl_dask.workflow.analyses import Analysis

FORMAT_VERSION = 1

_SIDECARS = (".prj", ".hdr", ".tfw")


def fingerprints(addresses: Iterable[str | None]) -> dict[str, str]:
    """A stamp for each file behind these addresses, and for those beside it that hold its CRS or nodata."""
    every = []
    for address in files.files_behind(addresses):
        every.append(address)
        if not files.is_gdal_name(address) and not (files.is_url(address) and files.is_folder(address)):
            beside = [files.extended(address, ending) for ending in (".aux.xml", ".msk")]
            every += filter(
                files.may_exist, [*beside, *(files.with_suffix(address, end) for end in _SIDECARS)]
            )
    return {files.public_address(address): files.stamp(address) for address in every}


def write_json(address: str, content: Any) -> None:
    with files.atomic_write(address) as file:
        file.write(json.dumps(content, indent=1, allow_nan=False).encode() + b"\n")


class Ledger:
    """Runs stages, skips those that are up to date, and records them.

    A stage is entered only after its output is whole, so a run may be killed at any moment.
    """

    def __init__(self, analysis: Analysis, force: bool, check_lock: Callable[[], None]) -> None:
        self._analysis, self._force, self._check_lock = analysis, force, check_lock
        self._address = analysis.at("stages.json")
        self._entries = self._read()
        self.stages: dict[str, dict[str, Any]] = {}  # of this run: status, seconds and output

    def _read(self) -> dict[str, Any]:
        version, entries = FORMAT_VERSION, {}
        if files.exists(self._address):
            text = files.read_bytes(self._address)
            with suppress(ValueError, KeyError, TypeError):  # damage only means doing the work again
                content = json.loads(text)
                version = int(content["format_version"])
                entries = {name: dict(entry) for name, entry in dict(content["stages"]).items()}
        if version > FORMAT_VERSION:
            raise InputError(
                f"{files.public_address(self._address)} is from a newer release. "
                "Upgrade snnpl-dask, or choose another output."
            )
        return entries

    def run(self, stage: str, depends: Any, output: str, work: Callable[[str], Any]) -> str:
        """Call `work` with the output's address, unless it was written from the same `depends` and is intact.

        Gives the output's stamp, for later stages to depend on.
        """
        text = json.dumps([VERSION, output, depends], sort_keys=True)
        key, address = hashlib.sha256(text.encode()).hexdigest(), self._analysis.at(output)
        entry, label = self._entries.get(stage, {}), f"{self._analysis.name}: {stage}"
        done = (
            entry.get("key") == key and files.exists(address) and files.stamp(address) == entry.get("stamp")
        )
        if done and not self._force:
            log.info("%s is up to date", label)
        else:
            log.info("%s started", label)
            self.stages[stage], started = {"status": "unfinished"}, time.perf_counter()
            self._check_lock()
            facts = work(address)
            seconds = round(time.perf_counter() - started, 3)
            entry = {"key": key, "stamp": files.stamp(address), "seconds": seconds, "facts": facts}
            self._entries[stage] = entry
            self._check_lock()
            write_json(self._address, {"format_version": FORMAT_VERSION, "stages": self._entries})
            log.info("%s done in %.1f s", label, seconds)
        self.stages[stage] = {
            "status": "skipped" if done and not self._force else "ran",
            "seconds": entry["seconds"],
            "output": files.public_address(address),
        }
        return str(entry["stamp"])

    def facts(self, stage: str) -> Any:
        """What the stage's work returned."""
        return self._entries[stage]["facts"]
