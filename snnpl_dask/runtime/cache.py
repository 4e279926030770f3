"""Decoded blocks, kept for the next reader in this process."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

CACHE_BYTES = 128 * 2**20


class BlockCache:
    """The most recently used blocks, within a budget. Threads that want one block decode it once."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._held = 0
        self._blocks: OrderedDict[Hashable, Any] = OrderedDict()
        self._loading: dict[Hashable, threading.Lock] = {}
        self._guard = threading.Lock()

    def get(self, key: Hashable, load: Callable[[], Any]) -> Any:
        """The block under `key`, from `load` if need be. A block has `nbytes`, and nobody writes to it."""
        with self._guard:
            if key in self._blocks:
                self._blocks.move_to_end(key)
                return self._blocks[key]
            turn = self._loading.setdefault(key, threading.Lock())
        with turn:
            try:
                block = self._blocks.get(key)
                return self._keep(key, load()) if block is None else block
            finally:
                with self._guard:
                    self._loading.pop(key, None)

    def drop(self, key: Hashable) -> None:
        with self._guard:
            if key in self._blocks:
                self._held -= self._blocks.pop(key).nbytes

    def _keep(self, key: Hashable, block: Any) -> Any:
        with self._guard:
            if key not in self._blocks:
                self._blocks[key] = block
                self._held += block.nbytes
            while self._held > self._budget and len(self._blocks) > 1:
                self._held -= self._blocks.popitem(last=False)[1].nbytes
        return block


BLOCKS = BlockCache(CACHE_BYTES)
QUICK_BLOCKS = BlockCache(CACHE_BYTES // 4)  # for those that take a millisecond to load again
