"""Linear solves that need only products. Each row is solved apart, so none depends on its batch."""

from collections import deque
from collections.abc import Callable

import numpy as np

from skcfa._runtime.geometry import row_dot
from skcfa._runtime.types import Array

_REMEMBERED = 6


def conjugate_gradients(
    apply: Callable[[Array], Array],
    right: Array,
    steps: int,
    tolerance: float,
    precondition: Callable[[Array], Array] = np.copy,
) -> Array:
    """Solve ``apply(x) = right`` for each row, where ``apply`` is positive definite.

    A row is done after ``steps`` iterations, or when its residual has fallen by the factor
    ``tolerance``. ``precondition`` approximates the inverse of ``apply``.
    """
    solution = np.zeros_like(right)
    residual = right.copy()
    direction = precondition(residual)
    energy = row_dot(residual, direction)
    enough = np.maximum(energy * tolerance**2, 1e-30)
    for _ in range(steps):
        active = energy > enough
        if not active.any():
            break
        image = apply(direction)
        length = active * energy / np.maximum(row_dot(direction, image), 1e-35)
        solution += length * direction
        residual -= length * image
        improved = precondition(residual)
        energy, previous = row_dot(residual, improved), energy
        direction = improved + active * energy / np.maximum(previous, 1e-35) * direction
    return solution


def conjugate_residuals(
    gram: Callable[[Array], Array],
    right: Array,
    shift: Array,
    steps: int,
    tolerance: float,
    precondition: Callable[[Array], Array],
    start: Array | None = None,
) -> Array:
    """Return q for which ``x = Aᵀ q`` nearly minimises ``‖right - A x‖² + shift · ‖x‖²``.

    ``gram`` is A Aᵀ. Every step lowers that very sum, so a few give a sound image. Conjugate
    gradients on ``gram + shift`` lower another, and their first images can be far off.
    """
    solution = np.zeros_like(right)
    residual = right.copy()
    earlier: deque[tuple[Array, Array, Array]] = deque(maxlen=_REMEMBERED)

    def descend(direction: Array, active: Array | bool) -> None:
        image = gram(direction)
        size = row_dot(image, image + shift * direction)
        for old, old_image, old_response in earlier:
            overlap = row_dot(image, old_response)
            direction = direction - overlap * old
            image = image - overlap * old_image
        response = image + shift * direction
        left = row_dot(image, response)
        scale = (active & (left > 1e-8 * size)) / np.sqrt(np.maximum(left, 1e-35))
        earlier.append((scale * direction, scale * image, scale * response))
        length = row_dot(earlier[-1][1], residual)
        solution[:] += length * earlier[-1][0]
        residual[:] -= length * earlier[-1][2]

    if start is not None:
        descend(start, True)
    enough = None
    for _ in range(steps):
        direction = precondition(residual)
        energy = row_dot(residual, direction)
        enough = np.maximum(energy * tolerance**2, 1e-30) if enough is None else enough
        active = energy > enough
        if not active.any():
            break
        descend(direction, active)
    return solution
