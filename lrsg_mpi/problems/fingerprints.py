"""Small identities of problems, which tolerate the rounding of another processor."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array

_ROUNDING = 1e-12  # of the sum of an array's sizes
_AT_A_TIME = 2**18
_SKETCH = "sketch"


def fingerprint_of(description: Any, arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Fit for JSON. `description` must be equal, up to rounding in its numbers."""
    return {"description": description, "arrays": {name: _summary(array) for name, array in arrays.items()}}


def scrambled(numbers: Array) -> Array:
    """64 bits for each whole number, which look random and are the same on any machine."""
    codes = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return (codes ^ (codes >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)


def _summary(array: Array) -> dict[str, Any]:
    """Whole numbers are checksummed. Real ones are summed with scattered weights, which rounding survives."""
    flat, checksum, sums = np.ravel(array), 0, np.zeros(4)
    for start in range(0, len(flat), _AT_A_TIME):
        part = flat[start : start + _AT_A_TIME]
        if part.dtype.kind != "f":
            checksum = zlib.crc32(part.astype("<i8").tobytes(), checksum)
            continue
        codes = scrambled(np.arange(start, start + len(part)))
        weights = [((codes >> np.uint64(bit)) & np.uint64(0xFFFF)) / 32768 - 1 for bit in (16, 32, 48)]
        sums += [np.abs(part).sum(), *((part * weight).sum() for weight in weights)]
    return {"shape": list(np.shape(array)), "checksum": checksum, _SKETCH: np.nan_to_num(sums).tolist()}


def fingerprints_match(first: Any, second: Any) -> bool:
    """Whether two values of `Problem.fingerprint`, which may have been through JSON, mean one problem."""
    if isinstance(first, dict) and isinstance(second, dict):
        if first.keys() != second.keys():
            return False
        return all(
            _sketches_match(value, second[key]) if key == _SKETCH else fingerprints_match(value, second[key])
            for key, value in first.items()
        )
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(fingerprints_match, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return abs(first - second) <= 1e-14 * abs(first)
    return bool(first == second)


def _sketches_match(first: list[float], second: list[float]) -> bool:
    return bool(np.allclose(first, second, rtol=0, atol=_ROUNDING * first[0]))
