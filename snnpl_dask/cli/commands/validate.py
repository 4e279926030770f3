"""Fit, predict held-out values, and score the predictions."""

from argparse import ArgumentParser
from typing import Any

from snnpl_dask.cli import flags
from snnpl_dask.cli.terminal import Outcome

_LABELS = {
    "mae": "MAE",
    "rmse": "RMSE",
    "crps": "CRPS",
    "coverage": "coverage (95%)",
    "interval_score": "interval score (95%)",
}


def add(parser: ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a store or any readable file")
    what = parser.add_argument_group("values to predict", "Choose one.").add_argument
    what("--holdout", type=float, metavar="SHARE", help="a share of the input, at random, such as 0.1")
    what("--test", metavar="FILE", help="other observations, read as the input is")
    flags.add_kriging(parser)
    flags.add_reading(parser)
    flags.add_fitting(parser)
    flags.add_running(parser)


def run(options: dict[str, Any]) -> Outcome:
    from snnpl_dask.analysis.validating import validation
    from snnpl_dask.results.summary import number

    result = validation(options.pop("input"), **options)
    lines = [f"  {label:<21} {number(result.scores[name], 4)}" for name, label in _LABELS.items()]
    text = "\n".join([repr(result.fit), f"Scores on {result.n_test:,} held-out values:", *lines])
    return Outcome(result.to_dict(), text, 0 if result.fit.converged else 1)
