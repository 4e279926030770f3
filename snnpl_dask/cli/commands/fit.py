"""Estimate the covariance parameters."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome
from snnpl_dask.settings import jobs


def add(parser: ArgumentParser) -> None:
    flags.add_input(parser, "a store or any readable file")
    parser.add_argument("-o", "--output", metavar="MODEL.json", help="write the model file")
    flags.add_options(parser, *jobs.FIT)


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.io.storage.files import refuse_overwrite
    from snnpl_dask.io.storage.journal import keeping
    from snnpl_dask.jobs.fitting import fit
    from snnpl_dask.results.summary import describe

    source, output = options.pop("input"), options.pop("output", None)
    if output is not None:
        refuse_overwrite(
            output,
            [
                source,
                options.get("error"),
                options.get("secondary"),
                options.get("parameter_map"),
                *options.get("covariate", []),
            ],
        )
    with keeping(output):
        result, _ = fit(source, **options)
        if output is not None:
            result.save(output)
    return Outcome(result.to_dict(), describe(result), 0 if result.converged else 1)
