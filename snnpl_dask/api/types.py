"""The keys of the results that are dictionaries. They are the keys that `--json` prints."""

from typing import Any, NotRequired, TypedDict


class Info(TypedDict):
    """What `info` gives. `n_read` and `mean_read` are from before repeated locations were merged."""

    n: int
    mean: float | None
    sd: float | None
    min: float | None
    max: float | None
    bounds: list[float] | None
    n_read: int
    mean_read: float | None
    name: str
    value_unit: str | None
    crs: str | None
    distance_unit: str
    shape: list[int] | None
    tiles: int
    covariates: list[str]
    table: NotRequired[str]
    time: NotRequired[dict[str, Any]]
    secondary: NotRequired[dict[str, Any]]
    warnings: list[str]


class Ingested(TypedDict):
    """What `ingest` gives. `resumed` counts the tiles that an interrupted call had finished."""

    store: str
    n: int
    tiles: int
    resumed: int
    crs: str | None
    warnings: list[str]


class Predicted(TypedDict):
    """What `predict` gives when it writes a file. `predicted` of the `n` targets were kriged."""

    output: str
    n: int
    predicted: int
    regularised: int
    impossible: NotRequired[int]
    zones: NotRequired[int]
    realizations: NotRequired[int]
    warnings: list[str]


class Simulated(TypedDict):
    """What `simulate` gives when it writes a file."""

    output: str
    n: int
    realizations: int
    conditional: bool
    simulator: str
    seed: int
    params: dict[str, float]
    distance_unit: str
    warnings: list[str]


class Scores(TypedDict):
    """Mean scores of held-out values. `coverage` and `interval_score` are of the 95% intervals."""

    mae: float
    rmse: float
    crps: float
    coverage: float
    interval_score: float
    coverage_50: float
    coverage_by_fifth: list[float]
    log_score: NotRequired[float]  # of counts and trials


class Validated(TypedDict):
    """What `validate` gives. `pit` is a histogram that is flat when the predictions are calibrated."""

    fit: dict[str, Any]
    n_test: int
    scores: Scores
    baselines: dict[str, dict[str, float]]
    pit: list[int]
    validation: dict[str, Any]
    warnings: list[str]
    seconds: float


class RunRecord(TypedDict):
    """What `run` gives. `outcome` is "done" or "not converged", and each analysis has an entry."""

    format: str
    format_version: int
    outcome: str
    error: str | None
    started: str
    seconds: float
    record: str
    pipeline: str
    date: str
    settings: dict[str, Any]
    versions: dict[str, str]
    analyses: list[dict[str, Any]]


class Mapped(TypedDict):
    """What `map` gives. `predicted` of the `n` targets were kriged, and `verdict` opens the report."""

    output: str
    model: str
    report: str
    n: int
    predicted: int
    converged: bool
    fit: dict[str, Any]
    n_test: int
    scores: Scores
    baselines: dict[str, dict[str, float]]
    validation: dict[str, Any]
    verdict: list[str]
    zones: NotRequired[str]
    warnings: list[str]
    seconds: float
