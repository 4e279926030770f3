"""The summary as Markdown tables, with the paper's figures in brackets."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pipelines.studies import paper
from pipelines.studies.scenarios import PARAMETERS, SCENARIOS
from pipelines.studies.units import VECCHIA

Row = dict[str, Any]

_PLACE = ["n", "ν", "Method"]


def markdown(summary: Sequence[Row]) -> str:
    sections = (
        (1, "Study 1: RMSE ratios to FullNN over the scenarios", ["Method", *PARAMETERS], _ranges),
        (1, "At two pairs each", [*_PLACE, "scale", "smoothness"], _two_pairs),
        (1, "The smoothness by simulator", ["ν", "Fields", "FullNN RMSE", "Ratio, fixed-2"], _simulators),
        (2, "Study 2: RMSE ratios to Vecchia", [*_PLACE, *PARAMETERS, "Speed-up"], _against_vecchia),
        (3, "Study 3: percentage of variance due to thinning", [*_PLACE, *PARAMETERS], _thinning),
    )
    parts = []
    for study, title, header, body in sections:
        if rows := [row for row in summary if row["study"] == study]:
            lines = [
                "| " + " | ".join(cells) + " |" for cells in (header, ["---"] * len(header), *body(rows))
            ]
            parts.append("\n".join([f"## {title}", "", *lines]))
    return "\n\n".join(parts)


def _accurate(rows: Sequence[Row], methods: Any) -> list[Row]:
    return [row for row in rows if row["method"] in methods and row["simulator"] != "spectral"]


def _ranges(rows: Sequence[Row]) -> Iterator[list[str]]:
    for method, theirs in paper.RANGES.items():
        if chosen := _accurate(rows, [method]):
            ratios = [[row["ratio"][at][0] for row in chosen] for at in range(len(PARAMETERS))]
            yield [
                method,
                *(
                    f"{min(ours):.2f}-{max(ours):.2f} [{other}]"
                    for ours, other in zip(ratios, theirs, strict=True)
                ),
            ]


def _two_pairs(rows: Sequence[Row]) -> Iterator[list[str]]:
    for row in _accurate(rows, paper.AT_TWO_PAIRS):
        yield _beside(row, [_figure(pair, 2) for pair in row["ratio"][1::2]], paper.AT_TWO_PAIRS, [2, 2])


def _simulators(rows: Sequence[Row]) -> Iterator[list[str]]:
    smallest = sorted((row for row in rows if row["n"] == rows[0]["n"]), key=lambda row: row["smoothness"])
    fulls, thinned = ([row for row in smallest if row["method"] == name] for name in ("full", "fixed-2"))
    for full, row in zip(fulls, thinned, strict=True):
        yield [
            str(row["smoothness"]),
            row["simulator"],
            f"{full['rmse'][3]:.4f}",
            _figure(row["ratio"][3], 2),
        ]


def _against_vecchia(rows: Sequence[Row]) -> Iterator[list[str]]:
    seconds = {row["smoothness"]: row["seconds"] for row in rows if row["method"] == VECCHIA}
    for row in _accurate(rows, paper.AGAINST_VECCHIA):
        cells = [
            *(_figure(pair, 2) for pair in row["ratio"]),
            f"{seconds[row['smoothness']] / row['seconds']:.1f}",
        ]
        yield _beside(row, cells, paper.AGAINST_VECCHIA, [2, 2, 2, 2, 1])


def _thinning(rows: Sequence[Row]) -> Iterator[list[str]]:
    digits = [3, 1, 3, 0]
    for row in _accurate(rows, paper.THINNING_PERCENT):
        yield _beside(
            row, list(map(_figure, row["thinning_percent"], digits)), paper.THINNING_PERCENT, digits
        )


def _figure(pair: Sequence[float], digits: int) -> str:
    return f"{pair[0]:.{digits}f} ± {pair[1]:.{digits}f}"


def _beside(row: Row, cells: list[str], reported: Mapping[str, Any], digits: Sequence[int]) -> list[str]:
    for scenario, theirs in zip(SCENARIOS, reported[row["method"]], strict=False):
        if (scenario.n, scenario.smoothness) == (row["n"], row["smoothness"]):
            cells = [f"{ours} [{other:.{n}f}]" for ours, other, n in zip(cells, theirs, digits, strict=True)]
    return [f"{row['n']:,}", str(row["smoothness"]), row["method"], *cells]


if __name__ == "__main__":
    print(markdown(json.loads(Path(__file__).with_name("results.json").read_text())))
