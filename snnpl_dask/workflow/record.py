"""What a run leaves besides its results: its JSON record, and the table of estimates."""

import csv
import datetime
import io
import platform
import uuid
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

from snnpl_dask.io.storage import files
from snnpl_dask.version import VERSION
from snnpl_dask.workflow.ledger import write_json
from snnpl_dask.workflow.pipeline_file import Plan

FORMAT_VERSION = 1

_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "zarr", "rasterio", "pyproj")
_SCORES = ("mae", "rmse", "crps", "coverage", "interval_score")


def scrubbed(value: Any) -> Any:
    """JSON with the credentials taken out of every address in it."""
    if isinstance(value, Mapping):
        return {files.scrub(key): scrubbed(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [scrubbed(item) for item in value]
    return files.scrub(value) if isinstance(value, str) else value


class Record:
    """A run's JSON record. It is saved as "running" first, so a run that is killed outright still leaves one."""

    def __init__(self, plan: Plan) -> None:
        self._started = datetime.datetime.now(datetime.UTC)
        self.address = f"{plan.output}/runs/{self._started:%Y%m%dT%H%M%S.%fZ}-{uuid.uuid4().hex[:6]}.json"
        self.analyses: list[dict[str, Any]] = []
        self.gathered: dict[str, Any] | None = None  # the stage that joined their maps
        self._fixed = {
            "pipeline": plan.address,
            "date": plan.date.isoformat(),
            "settings": plan.settings,
            "versions": {"snnpl-dask": VERSION, "python": platform.python_version()}
            | {name: metadata.version(name) for name in _LIBRARIES},
        }

    def save(self, outcome: str, error: str | None = None) -> dict[str, Any]:
        content = {
            "format": "snnpl-run",
            "format_version": FORMAT_VERSION,
            "outcome": outcome,
            "error": error,
            "started": self._started.isoformat(timespec="seconds"),
            "seconds": round((datetime.datetime.now(datetime.UTC) - self._started).total_seconds(), 3),
            "record": self.address,
        }
        content |= self._fixed | {"analyses": self.analyses}
        content = scrubbed(content | ({"gather": self.gathered} if self.gathered else {}))
        write_json(self.address, content)
        return content


def write_estimates(address: str, analyses: Sequence[Mapping[str, Any]]) -> None:
    rows = [_row(analysis) for analysis in analyses]
    names = list(dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row))
    text = io.StringIO()
    lines = [names, *([row.get(name, "") for name in names] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows([map(_inert, line) for line in lines])
    with files.atomic_write(address) as file:
        file.write(text.getvalue().encode(errors="replace"))


def _row(analysis: Mapping[str, Any]) -> dict[str, Any]:
    row = {name: analysis[name] for name in ("name", "outcome", "n", "distance_unit") if name in analysis}
    errors, scores = analysis.get("stderr") or {}, analysis.get("scores") or {}
    for prefix, values in [
        ("", analysis.get("params", {})),
        ("coefficient_", analysis.get("coefficients", {})),
    ]:
        for name, value in values.items():
            row[prefix + name] = value
            if name in errors:
                row[f"{prefix}{name}_stderr"] = errors[name]
    row |= {name: analysis[name] for name in ("practical_range", "loglik") if name in analysis}
    return row | {name: scores[name] for name in _SCORES if name in scores}


def _inert(cell: Any) -> Any:
    """Quote text that starts like a formula, which a spreadsheet would otherwise run."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell
