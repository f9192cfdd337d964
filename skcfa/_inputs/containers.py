"""Finding the arrays in X, whatever container they are in."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from skcfa._inputs.frames import unnest
from skcfa._runtime.arrays import as_numbers
from skcfa._runtime.geometry import brief
from skcfa._runtime.types import ImageShape


def unpack(X: Any, gaps: bool = False) -> tuple[Any, list[ImageShape]]:
    """Return X as an array, a CSR matrix or a list of arrays, and the shapes of its entries.

    There is a single shape if all the entries share it. With ``gaps``, missing values become NaN.
    """
    X = unnest(X)
    if sparse.issparse(X):
        matrix = sparse.csr_matrix(X)
        as_numbers(matrix.data)
        # Finding a sparse matrix's range would otherwise sort the user's arrays in place.
        return matrix if matrix.has_canonical_format else matrix.copy(), [matrix.shape[1:]]
    if hasattr(X, "getbands"):
        raise ValueError("X is one Pillow image, but a batch is expected. Pass [X].")
    if isinstance(X, np.ndarray | Sequence) and np.dtype(getattr(X, "dtype", object)).hasobject:
        first = next(iter(X), 0) if getattr(X, "ndim", 1) == 1 else 0
        if hasattr(first, "getbands") or np.ndim(first) > 0:
            items = [as_numbers(item, gaps=gaps) for item in X]
            shapes = [item.shape for item in items]
            return items, shapes[:1] if len(set(shapes)) == 1 else shapes
    array = as_numbers(X, gaps=gaps)
    if array.ndim == 0:
        raise ValueError(f"X must be an array with one image per row, not {brief(X)}.")
    return array, [array.shape[1:]]


def refuse_empty(source: Any, shapes: Sequence[ImageShape]) -> int:
    """Return the number of samples, none of which may be empty."""
    n = len(source) if isinstance(source, list) else int(source.shape[0])
    for shape in shapes:
        if n == 0 or 0 in shape:
            raise ValueError(
                f"X has 0 {'feature' if n else 'sample'}(s) (shape={(n, *shape)}) while a minimum "
                "of 1 is required."
            )
    return n


def count_samples(X: ArrayLike) -> int:
    """Return the number of rows of X, which must not be empty."""
    return refuse_empty(*unpack(X))
