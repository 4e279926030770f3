"""Parts of a user's Dask collection, computed inside our own tasks."""

import sys
from typing import Any

from dask.core import flatten
from dask.optimization import cull
from dask.task_spec import DataNode

from snnpl_dask.runtime.dask_internals import run_graph


def await_persisted(collection: Any) -> None:
    """Let a `persist` that is under way finish, before our tasks take the workers' threads."""
    distributed = sys.modules.get("distributed")
    if distributed is not None and (futures := distributed.futures_of(collection)):
        distributed.wait(futures)


def compute_part(part: Any) -> Any:
    """Compute a part on this thread. Waiting for the cluster could hang it: our tasks may hold all its threads."""
    distributed = sys.modules.get("distributed")
    graph = dict(part.__dask_graph__()) if distributed is not None else {}
    persisted = {
        key: node for key, node in graph.items() if distributed and isinstance(node, distributed.Future)
    }
    if distributed is None or not persisted:
        return part.compute(scheduler="synchronous")
    keys = part.__dask_keys__()
    graph.update(dict.fromkeys(persisted))
    graph, _ = cull(graph, list(flatten(keys)))
    needed, client = [key for key in persisted if key in graph], distributed.get_client()
    chunks = client.gather(client.get({key: persisted[key] for key in needed}, needed, sync=False))
    graph.update({key: DataNode(key, chunk) for key, chunk in zip(needed, chunks, strict=True)})
    finish, arguments = part.__dask_postcompute__()
    return finish(run_graph(graph, keys, None), *arguments)
