"""A thinning design drawn afresh for each simulated field, in a few nanoseconds a target.

Each target's draws are hashed once, as words. A field multiplies them by an odd number of its own, which
leaves them uniform and independent of each other. An entry is a target's row times the width, plus a rank.
"""

import numpy as np

from snnpl_dask.data.hashing import mix
from snnpl_dask.numerics.arrays import Floats, Hashes, Ints
from snnpl_dask.numerics.jit import inline, kernel

_ODD = np.uint64(0x9E3779B97F4A7C15)


@inline
def _word(state: np.uint64, draw: int) -> np.uint32:
    return np.uint32(mix(state + np.uint64(draw + 1) * _ODD) >> np.uint64(32))


@inline
def _uniform(word: np.uint32, multiplier: np.uint32) -> float:
    return (np.int32(word * multiplier) + (2.0**31 + 0.5)) * 2.0**-32


@kernel
def draw_words(hashes: Hashes, draws: int) -> Ints:
    words = np.empty((draws, len(hashes)), np.uint32)
    for draw in range(draws):
        for t in range(len(hashes)):
            words[draw, t] = _word(hashes[t], draw)
    return words


@kernel
def fixed_budget(words: Ints, field: int, budget: float, width: int, entries: Ints) -> int:
    """Draw a fixed number of neighbours for each target.

    Floyd's algorithm, with ⌈budget⌉ + 1 words a target. Returns how many `entries` it filled.
    A target keeps one more rank with the probability of the budget's fraction.
    """
    multiplier, each, size = _word(_ODD, field) | np.uint32(1), int(budget), words.shape[1]
    spare = words[-1]  # decides whether the target keeps one more
    for slot in range(len(words) - 1):
        own, picks = words[slot], entries[slot * size : (slot + 1) * size]
        lasts = entries[len(entries) - size :]
        for t in range(size):
            last = np.int32(width - each + slot - (_uniform(spare[t], multiplier) < budget - each))
            picks[t] = t * width + np.int32(_uniform(own[t], multiplier) * (last + 1))
            lasts[t] = t * width + last
        for earlier in range(slot):
            taken = entries[earlier * size : (earlier + 1) * size]
            for t in range(size):
                picks[t] = lasts[t] if picks[t] == taken[t] else picks[t]
    count = each * size
    if budget > each:
        for t in range(size):
            entries[count] = entries[each * size + t]
            count += int(_uniform(spare[t], multiplier) < budget - each)
    return count


@kernel
def independent(words: Ints, field: int, chances: Floats, entries: Ints) -> int:
    """Keep each entry with its own chance, using one word a rank. Returns how many `entries` it filled."""
    multiplier, (size, width), count = _word(_ODD, field) | np.uint32(1), chances.shape, np.uint64(0)
    for t in range(size):
        for rank in range(width):
            entries[count] = t * width + rank
            count += np.uint64(_uniform(words[rank, t], multiplier) < chances[t, rank])
    return int(count)
