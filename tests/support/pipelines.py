"""A folder with a small raster, in which pipeline files are written and run."""

import contextlib
import io
import json

import yaml

from snnpl_dask.cli.main import main
from tests.support.inputs import rough_field, write_raster

QUICK = {"version": 1, "input": "field.tif", "output": "out", "report": False}
PREDICTING = {
    "validate": {"holdout": 0.2, "krige_neighbors": 10},
    "predict": {"fill": True, "krige_neighbors": 10},
}


class Project:
    def __init__(self, folder):
        self.folder, self.file, self.out = folder, folder / "pipeline.yaml", folder / "out"
        self.raster = write_raster(folder / "field.tif", rough_field())
        self.stdout = self.stderr = ""

    def write(self, **keys):
        self.file.write_text(yaml.safe_dump(QUICK | keys))
        return self.file

    def command(self, *arguments):
        with (
            contextlib.redirect_stdout(io.StringIO()) as out,
            contextlib.redirect_stderr(io.StringIO()) as err,
        ):
            status = main(["run", str(self.file), *map(str, arguments)])
        self.stdout, self.stderr = out.getvalue(), err.getvalue()
        return status

    def run(self, *arguments, **keys):
        """The record of a run that succeeds."""
        if keys or not self.file.exists():
            self.write(**keys)
        assert self.command("--json", *arguments) == 0, self.stderr
        return json.loads(self.stdout)

    def records(self):
        return [json.loads(path.read_text()) for path in sorted(self.out.glob("runs/*.json"))]


def ran(record, analysis=0):
    return [
        name for name, stage in record["analyses"][analysis]["stages"].items() if stage["status"] == "ran"
    ]
