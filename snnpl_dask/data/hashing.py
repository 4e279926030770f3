"""Randomness as a hash of seed, purpose and an observation's identity (`Points.identity`)."""

import hashlib
from dataclasses import dataclass

import numpy as np

from snnpl_dask.numerics.arrays import Floats, Hashes
from snnpl_dask.numerics.jit import inline, kernel

_STEPS = 2.0**31
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FINE_BITS = np.uint64(2**20 - 1)


def salt(seed: int, purpose: str) -> np.uint64:
    digest = hashlib.blake2b(f"{purpose}:{seed}".encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


@inline
def mix(bits: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser (Steele, Lea and Flood 2014), a bijection of 64-bit words."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def uniform(state: np.uint64, draw: int) -> float:
    """Draw number `draw`, in (0, 1), from the stream of one location's hash."""
    bits = mix(state + np.uint64(draw + 1) * _GOLDEN)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def place_hash(x: float, y: float, salted: np.uint64) -> np.uint64:
    """The hash of a location, from its `Frame.fractions`."""
    across, up = np.uint64(np.int64(x * _STEPS + 0.5)), np.uint64(np.int64(y * _STEPS + 0.5))
    return mix(mix((across << np.uint64(32)) + up + _GOLDEN) ^ salted)


@dataclass(frozen=True)
class Frame:
    """The bounds of a data set, in which a location is a pair of 31-bit fractions.

    Hashing those fractions makes every draw immune to rounding noise in the coordinates, to their
    unit and origin, and to the branch on which longitudes are written.
    """

    west: float
    south: float
    east: float
    north: float
    geographic: bool

    @property
    def _spans(self) -> Floats:
        return np.array([self.west, self.south, self.east - self.west or 1.0, self.north - self.south or 1.0])

    def fractions(self, coords: Floats) -> Floats:
        """Map locations to the unit square."""
        return _fractions(coords, self._spans, self.geographic)

    def hashes(self, identity: Floats, seed: int, purpose: str) -> Hashes:
        """A 64-bit hash of each observation, from which `uniform` draws random numbers."""
        hashes = _hashes(self.fractions(identity), salt(seed, purpose))
        return (
            hashes if identity.shape[1] == 2 else _with_attributes(hashes, (identity + 0.0).view(np.uint64))
        )

    def sort_keys(self, identity: Floats, seed: int, purpose: str) -> Hashes:
        """Hashes for putting observations in a random order: their last bits part near-twins."""
        return _part_twins(self.hashes(identity, seed, purpose), identity.view(np.uint64))


@kernel
def _fractions(coords: Floats, spans: Floats, geographic: bool) -> Floats:
    result = np.empty((len(coords), 2))
    for i in range(len(coords)):
        x = coords[i, 0] - spans[0]
        if geographic:
            x = 0.0 if abs(coords[i, 1]) > 90 - 1e-9 else x - 360 * np.floor((x + 1e-9) / 360)
        result[i, 0] = x / spans[2]
        result[i, 1] = (coords[i, 1] - spans[1]) / spans[3]
    return result


@kernel
def _hashes(fractions: Floats, salted: np.uint64) -> Hashes:
    result = np.empty(len(fractions), np.uint64)
    for i in range(len(fractions)):
        result[i] = place_hash(fractions[i, 0], fractions[i, 1], salted)
    return result


@kernel
def _with_attributes(hashes: Hashes, bits: Hashes) -> Hashes:
    for i in range(len(hashes)):
        for column in range(2, bits.shape[1]):
            hashes[i] = mix(hashes[i] + mix(bits[i, column] + _GOLDEN))
    return hashes


@kernel
def _part_twins(hashes: Hashes, bits: Hashes) -> Hashes:
    for i in range(len(hashes)):
        hashes[i] = (hashes[i] & ~_FINE_BITS) | (mix(mix(bits[i, 0]) + bits[i, 1]) & _FINE_BITS)
    return hashes
