"""The interface by which numerical code saves finished tiles and evaluations, so that a run can resume."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

Result = TypeVar("Result")


Memo = Callable[
    [Any, Callable[[], dict[str, Any]]], dict[str, Any]
]  # from an array of arguments, and the work


class Resumable(Protocol):
    def within(self, name: str) -> "Resumable":
        """The journal of another pass of the same work."""

    def memo(self) -> Memo:
        """A function that does some work, unless an earlier run saved its arrays for the same arguments."""

    def map_reduce(
        self, work: Callable[[Any], Result], items: Sequence[Any], kind: Callable[..., Result], stage: str
    ) -> Result:
        """The sum that `run.map_reduce` gives, bit for bit. `kind` is the results' dataclass, of arrays."""
