"""The options of a prediction."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from snnpl_dask.errors import InputError, check_number
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.options import Kind, count, one_of, option, same_as, switch
from snnpl_dask.settings.fitting import NEIGHBOURS
from snnpl_dask.settings.zones import ZoneOptions


def _numbers(flag: str, value: Any) -> tuple[float, ...]:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(dict.fromkeys(check_number(flag, each) + 0.0 for each in (value if several else [value])))


def _probabilities(flag: str, value: Any) -> tuple[float, ...]:
    for each in (numbers := _numbers(flag, value)):
        if not 0 < each < 1:
            raise InputError(
                f"{flag} is out of range at {each:g}: it is a probability in (0, 1), such as 0.95."
            )
    return numbers


def _count_or_word(text: str) -> int | str:
    try:
        return count(text)
    except ValueError:
        return text


def _neighbours(flag: str, value: Any) -> int | str:
    if not isinstance(value, str):
        return NEIGHBOURS.check(flag, value)
    if value != "auto":
        raise InputError(f"{flag} must be a whole number or auto, not {value!r}.")
    return value


def answer_name(kind: str, number: float) -> str:
    """The name of a quantile or an exceedance in the results, such as quantile_0.05 or exceed_500."""
    return f"{kind}_{number!r}".removesuffix(".0")


@dataclass(frozen=True, eq=False)
class PredictOptions(ZoneOptions):
    """Prediction. Choose one of --at, --like, --resolution and --fill"""

    quantile: tuple[float, ...] = option(
        Kind(float | Sequence[float], _probabilities, "P", float, "repeated"),
        "Also give this quantile of each prediction, such as 0.05.",
        (),
    )
    exceed: tuple[float, ...] = option(
        Kind(float | Sequence[float], _numbers, "V", float, "repeated"),
        "Also give the probability of a value above this one.",
        (),
    )
    noise_free: bool = option(switch(), "Describe the field itself, without the nugget of a new observation.")
    dtype: str = option(one_of("float32", "float64"), "The type of a raster's cells.", "float64")
    krige_neighbors: int | str = option(
        Kind(int | Literal["auto"], _neighbours, "K|auto", _count_or_word),
        "The number of observations behind each prediction, or auto for blended patches, which leave no seams.",
        150,
    )
    kriging: str | None = option(
        one_of("simple", "ordinary", "universal"),
        "The mean is known, or is an unknown local constant, or has unknown coefficients. "
        "The default is the model's choice, or simple.",
    )
    covariate: tuple[str, ...] = same_as(
        ReadOptions, "covariate", help="A raster of one of the model's covariates, for the targets."
    )

    @property
    def names(self) -> list[str]:
        """The names of the results, in order."""
        return [
            "prediction",
            "variance",
            *(answer_name("quantile", each) for each in self.quantile),
            *(answer_name("exceed", each) for each in self.exceed),
        ]
