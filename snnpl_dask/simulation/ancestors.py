"""All that some points' values depend on: their nearest predecessors, those points' predecessors, and so on.

A chain of predecessors runs back through the order and so cannot wander far. The ancestors of a tile are a
narrow rim at each level of the ordering, and every tile that needs one finds the same parents for it.
"""

from dataclasses import dataclass

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.hashing import mix
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.window import Window
from snnpl_dask.neighbours import halo
from snnpl_dask.neighbours.kdquery import query_tree
from snnpl_dask.neighbours.kdtree import Tree
from snnpl_dask.neighbours.predecessors import Ordering
from snnpl_dask.neighbours.search import BATCH_ENTRIES, nearest
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints, Mask
from snnpl_dask.numerics.jit import kernel

_RIM = 9  # in first guesses of a halo; a narrower rim only costs time


@dataclass(frozen=True, eq=False)
class Ancestry:
    """Locations in an order in which each comes after its parents, and mostly near the one before."""

    coords: Floats
    places: Hashes
    parents: Ints  # (n, k) rows, nearest first; -1 where there are too few
    rows: Ints  # of the locations that were asked for


def trace(ordering: Ordering, metric: Metric, coords: Floats, k: int) -> Ancestry:
    search = _Search(ordering, metric, k)
    asked = search.register(coords)
    search.waiting[asked] = True
    for depth, level in enumerate(ordering.levels):
        # A level answers for the locations that the next one lacks.
        floor = np.uint64(2**64 // 4 ** (depth + 1) if depth + 1 < len(ordering.levels) else 0)
        while len(due := search.due(floor)):
            search.follow_nearby(level, due, floor)
            search.answer_anywhere(level, search.due(floor))
    return search.ancestry(asked)


class _Search:
    """Every location that has been read is a node, known by its place in the ordering."""

    def __init__(self, ordering: Ordering, metric: Metric, k: int) -> None:
        self.ordering, self.metric, self.k = ordering, metric, k
        self.coords, self.places = np.empty((0, 2)), np.empty(0, np.uint64)
        self.waiting: Mask = np.empty(0, np.bool_)  # needed, and its parents are not known yet
        self.done: Mask = np.empty(0, np.bool_)
        self._answered: list[Ints] = []
        self._parents, self._count = np.empty((0, k), np.int32), 0  # of the answered nodes, in turn
        self._slots = np.empty(0, np.int32)  # a hash table of the nodes

    def places_of(self, coords: Floats) -> Hashes:
        return self.ordering.places(coords + 0.0)  # -0.0 and 0.0 are one location

    def register(self, coords: Floats) -> Ints:
        """The node of each location."""
        known, places = len(self.places), self.places_of(coords)
        if 3 * (known + len(places)) > 2 * len(self._slots):
            self._slots = np.full(2 ** (2 * (known + len(places))).bit_length(), -1, np.int32)
            _enter(self._slots, self.places[:0], self.places)
        nodes, new = _enter(self._slots, self.places, places)
        if len(new):
            self.coords = np.concatenate([self.coords, coords.take(new, axis=0)])
            self.places = np.concatenate([self.places, places[new]])
            self.waiting, self.done = (np.pad(flags, (0, len(new))) for flags in (self.waiting, self.done))
        return nodes

    def due(self, floor: np.uint64) -> Ints:
        return np.flatnonzero(self.waiting & (self.places >= floor))

    def follow_nearby(self, level: Data, due: Ints, floor: np.uint64) -> None:
        """Follow chains through one tree, as far as its window proves the answers."""
        metric, box = self.metric, Window.around(self.coords[due], self.metric.period)
        window = halo.widen(box, metric, _RIM * halo.guess_halo(level, metric, box, self.k))
        if halo.crowded(level, window) or not len(coords := level.gather(window).coords):
            return
        complete = halo.holds_all(level, window)
        positions = metric.embed(coords)
        tree, pool = Tree.of(positions), np.append(self.register(coords), np.int32(-1))
        nodes, ranks = pool[tree.order], np.arange(self.k, dtype=np.int16)[None]
        places, leaves = self.places[nodes], tree.leaves
        untried = places >= floor
        while len(turn := np.flatnonzero(untried & self.waiting[nodes])):
            untried[turn] = False
            for some in np.array_split(turn, -(-len(turn) * self.k // BATCH_ENTRIES)):
                rows, order = tree.order[some], (places[some], places)
                at = coords.take(rows, axis=0)
                targets = (positions.take(rows, axis=0), leaves[some], at)
                index, _, radius = query_tree(tree, *targets, coords, metric.period, ranks, False, order)
                sure = np.ones(len(at), np.bool_) if complete else window.contains(metric.balls(at, radius))
                self._record(nodes[some], index, pool, sure)

    def answer_anywhere(self, level: Data, due: Ints) -> None:
        read, pool = None, np.empty(0, np.int32)
        for batch in nearest(level, self.metric, self.coords[due], self.k, order=self.places_of):
            if batch.pool is not read:
                read, pool = batch.pool, np.append(self.register(batch.pool.coords), np.int32(-1))
            self._record(due[batch.rows], batch.index, pool, np.ones(len(batch.rows), np.bool_))

    def _record(self, nodes: Ints, index: Ints, pool: Ints, sure: Mask) -> None:
        count = self._count
        if count + len(nodes) > len(self._parents):
            # Rows that are never written take no memory, while many small arrays would leave the heap in pieces.
            kept, self._parents = (
                self._parents,
                np.empty((2 * len(self.places) + len(nodes), self.k), np.int32),
            )
            self._parents[:count] = kept[:count]
        answered = _settle(
            nodes.astype(np.int32), index, pool, sure, self.waiting, self.done, self._parents[count:]
        )
        self._answered.append(answered)
        self._count += len(answered)

    def ancestry(self, asked: Ints) -> Ancestry:
        """This ends the search, which lets go of the nodes that were not needed."""
        nodes, rows = np.concatenate(self._answered), np.full(len(self.places) + 1, -1, np.int32)
        rows[nodes] = np.arange(len(nodes))
        self.coords, self.places = self.coords.take(nodes, axis=0), self.places[nodes]
        del self._slots
        order, ranks = _parents_first(parents := self._parents[: len(nodes)], rows)
        return Ancestry(self.coords.take(order, axis=0), self.places[order], parents, ranks[rows[asked]])


@kernel
def _enter(slots: Ints, known: Hashes, places: Hashes) -> tuple[Ints, Ints]:
    """The node of each place, and the rows that became new nodes."""
    nodes, new, count = np.empty(len(places), np.int32), np.empty(len(places), np.int32), 0
    mask = len(slots) - 1
    for row in range(len(places)):
        slot = np.int64(mix(places[row]) & np.uint64(mask))
        while slots[slot] >= 0:
            node = slots[slot]
            if places[row] == (known[node] if node < len(known) else places[new[node - len(known)]]):
                break
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            slots[slot], new[count] = len(known) + count, row
            count += 1
        nodes[row] = slots[slot]
    return nodes, new[:count]


@kernel
def _settle(
    nodes: Ints, index: Ints, pool: Ints, sure: Mask, waiting: Mask, done: Mask, parents: Ints
) -> Ints:
    """The nodes that are now done. It writes their parents, which wait in their turn."""
    answered, count = np.empty(len(nodes), np.int32), 0
    for i in range(len(nodes)):
        if sure[i] and not done[nodes[i]]:
            answered[count], done[nodes[i]], waiting[nodes[i]] = nodes[i], True, False
            for slot in range(index.shape[1]):
                parent = parents[count, slot] = pool[index[i, slot]]
                if parent >= 0:
                    waiting[parent] = not done[parent]
            count += 1
    return answered[:count]


@kernel
def _parents_first(parents: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """A depth-first order, which keeps parents in the cache, and each row's rank in it.

    `parents` are nodes, whose `rows` are given. They become ranks and are put in that order, in place.
    """
    n, k = parents.shape
    for row in range(n):
        for slot in range(k):
            parents[row, slot] = rows[parents[row, slot]]
    order, ranks = np.empty(n, np.int32), np.full(n + 1, -2, np.int32)
    ranks[n] = -1  # which is what a missing parent indexes
    stack, slots, count = np.empty(n, np.int32), np.empty(n, np.int32), 0
    for start in range(n):
        stack[0], slots[0], top = start, 0, 0 if ranks[start] == -2 else -1
        while top >= 0:
            row, slot = stack[top], slots[top]
            while slot < k and ranks[parents[row, slot]] != -2:
                slot += 1
            if slot < k:
                slots[top], stack[top + 1], slots[top + 1] = slot + 1, parents[row, slot], 0
                top += 1
                continue
            for slot in range(k):
                parents[row, slot] = ranks[parents[row, slot]]
            order[count], ranks[row] = row, count
            count, top = count + 1, top - 1
    _reorder(parents, order)
    return order, ranks


@kernel
def _reorder(table: Ints, order: Ints) -> None:
    """table[:] = table[order], one cycle at a time."""
    placed = np.zeros(len(order), np.bool_)
    for start in range(len(order)):
        row = start
        while not placed[row]:
            placed[row], other = True, order[row]
            if other != start:
                for slot in range(table.shape[1]):
                    table[row, slot], table[other, slot] = table[other, slot], table[row, slot]
            row = other
