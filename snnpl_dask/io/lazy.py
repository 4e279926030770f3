"""Parts of a user's Dask collection, computed inside our own tasks."""

import sys
from typing import Any


def compute_part(part: Any) -> Any:
    """On this thread, unless the collection was persisted on a cluster, which alone can fetch it."""
    distributed = sys.modules.get("distributed")
    if distributed is not None and distributed.futures_of(part):
        return part.compute(scheduler=distributed.get_client())
    return part.compute(scheduler="synchronous")
