"""What numerical code knows of resuming: a sum over tiles may be one that remembers finished tiles."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

Result = TypeVar("Result")


class Resumable(Protocol):
    def map_reduce(
        self, work: Callable[[Any], Result], items: Sequence[Any], kind: Callable[..., Result], stage: str
    ) -> Result:
        """The sum that `run.map_reduce` gives, bit for bit. `kind` is the results' dataclass, of arrays."""
