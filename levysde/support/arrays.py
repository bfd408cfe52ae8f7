"""Names for the array types that appear in signatures."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Complex: TypeAlias = NDArray[np.complex128]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def aligned(shape: tuple[int, ...]) -> Array:
    """An empty array that starts on a cache line, as the kernels' vectors must."""
    room = np.empty(int(np.prod(shape)) + 7)
    return room[-room.ctypes.data % 64 // 8 :][: len(room) - 7].reshape(shape)


def made_finite(values: Array) -> Array:
    """`np.nan_to_num`, but quick where all is finite already: it then returns the array itself."""
    return values if np.isfinite(values).all() else np.nan_to_num(values)
