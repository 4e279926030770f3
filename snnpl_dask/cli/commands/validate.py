"""Fit, predict held-out values, and score the predictions."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome
from snnpl_dask.settings import jobs

_LABELS = {
    "mae": "MAE",
    "rmse": "RMSE",
    "crps": "CRPS",
    "coverage": "coverage (95%)",
    "coverage_50": "coverage (50%)",
    "interval_score": "interval score (95%)",
}


def add(parser: ArgumentParser) -> None:
    flags.add_input(parser, "a store or any readable file")
    flags.add_options(parser, *jobs.VALIDATE)


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.jobs.validating import validate
    from snnpl_dask.results.markup import number
    from snnpl_dask.results.summary import describe

    result = validate(options.pop("input"), **options)
    lines = [f"  {label:<21} {number(result.scores[name], 4)}" for name, label in _LABELS.items()]
    if "log_score" in result.scores:
        lines.append(f"  {'log score':<21} {number(result.scores['log_score'], 4)}")
    fifths = "  ".join(f"{share:.2f}" for share in result.scores["coverage_by_fifth"])
    lines.append(f"  {'coverage by fifth':<21} {fifths} (from the smoothest surroundings to the roughest)")
    for name, label in (("idw", "inverse distance"), ("mean", "the plain mean")):
        lines.append(f"  RMSE of {label}: {number(result.baselines[name]['rmse'], 4)}")
    text = "\n".join([describe(result.fit), f"Scores on {result.n_test:,} held-out values:", *lines])
    return Outcome(result.to_dict(), text, 0 if result.fit.converged else 1)
