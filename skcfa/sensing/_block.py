"""Sensing that applies one matrix to each block of an image."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from skcfa._runtime.arrays import as_numbers, finite_range
from skcfa._runtime.geometry import planar_shape, positive_ints, to_planar, to_rows
from skcfa._runtime.pickling import public_constructor
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa.sensing._base import Sensing, unknown_shape_error
from skcfa.sensing._dense import DenseSensor
from skcfa.sensing._sensor import Sensor


class BlockSensing(Sensing):
    """Measure each block of an image with the same matrix.

    The image is padded with zeros, at the bottom and the right, to whole blocks. Its measurements
    are those of each block in raster order, one block after another; a colour image has those of
    each channel, one channel after another. Any image size is allowed, and recovery treats the
    image as a whole, so no seams show.

    Parameters
    ----------
    matrix : array-like of shape (n_values, block_height * block_width)
        Acts on one block's pixels in row-major order.
    block_shape : int or (int, int)
        A block's height and width.

    Examples
    --------
    >>> import numpy as np
    >>> from skcfa.sensing import BlockSensing
    >>> BlockSensing(np.ones((1, 4)), (2, 2))
    BlockSensing(<1 by 4 matrix>, block_shape=(2, 2))
    """

    fixes_shape = False

    def __init__(self, matrix: ArrayLike, block_shape: int | tuple[int, int]) -> None:
        sides = positive_ints(block_shape, "block_shape", (1, 2), "a side, or (height, width)")
        self.block_shape = (sides[0], sides[-1])
        self.matrix = np.array(as_numbers(matrix, "matrix"), np.float64)
        size = sides[0] * sides[-1]
        if self.matrix.ndim != 2 or self.matrix.shape[1] != size or not self.matrix.size:
            raise ValueError(
                f"matrix has shape {self.matrix.shape}, but block_shape={self.block_shape} needs "
                f"(n_values, {size}). If it is transposed, pass matrix.T."
            )
        if finite_range(self.matrix, "matrix") == (0, 0):
            raise ValueError("matrix is all zeros, so it measures nothing.")
        # As an operator it measures one block, until ``for_shape`` gives it a whole image.
        super().__init__(self.block_shape, len(self.matrix))

    def __reduce__(self) -> tuple[object, ...]:
        return public_constructor(type(self)), (self.matrix, self.block_shape)

    def __repr__(self) -> str:
        rows, columns = self.matrix.shape
        return f"BlockSensing(<{rows} by {columns} matrix>, block_shape={self.block_shape})"

    def count_blocks(self, shape: Shape) -> tuple[int, int]:
        """Return the number of blocks down and across an image of a planar shape."""
        return -(-shape[1] // self.block_shape[0]), -(-shape[2] // self.block_shape[1])

    def implied_shape(self) -> ImageShape:
        raise unknown_shape_error()

    def _check_shape(self, image_shape: ImageShape) -> None:
        """Accept any shape."""

    def for_shape(self, image_shape: ImageShape) -> Sensing:
        bound = super().for_shape(image_shape)
        shape = planar_shape(image_shape)
        n_blocks = shape[0] * math.prod(self.count_blocks(shape))
        Sensing.__init__(bound, image_shape, n_blocks * len(self.matrix))
        return bound

    def forward(self, images: Array) -> Array:
        bh, bw = self.block_shape
        planes = to_planar(images, planar_shape(self.image_shape))
        margins = [(0, 0), (0, 0), (0, -planes.shape[2] % bh), (0, -planes.shape[3] % bw)]
        blocks = _to_blocks(np.pad(planes, margins), bh, bw)
        return np.reshape(blocks @ self.matrix.T, (len(images), -1))

    def backward(self, measurements: Array) -> Array:
        channels, h, w = planar_shape(self.image_shape)
        down, across = self.count_blocks((channels, h, w))
        bh, bw = self.block_shape
        blocks = measurements.reshape(-1, len(self.matrix)) @ self.matrix
        blocks = blocks.reshape(-1, channels, down, across, bh, bw)
        planes = blocks.swapaxes(3, 4).reshape(-1, channels, down * bh, across * bw)
        return to_rows(planes[..., :h, :w]).reshape(-1, *self.image_shape)

    def factor(self) -> Sensor:
        return BlockSensor(self, self.planar_shape)


def _to_blocks(images: Array, bh: int, bw: int) -> Array:
    """Return ``(n · channels · blocks, bh · bw)`` for images of whole blocks."""
    blocks = images.reshape(-1, images.shape[2] // bh, bh, images.shape[3] // bw, bw)
    return blocks.swapaxes(2, 3).reshape(-1, bh * bw)


def _strips(length: int, side: int) -> list[tuple[slice, slice, int]]:
    """Cut an axis into whole blocks and a partial one. Give each run's pixels, blocks and side."""
    whole, rest = divmod(length, side)
    strips = [
        (slice(0, whole * side), slice(0, whole), side * (whole > 0)),
        (slice(whole * side, length), slice(whole, whole + 1), rest),
    ]
    return [strip for strip in strips if strip[2]]


class BlockSensor(Sensor):
    """The sensor of a ``BlockSensing``, in up to four regions.

    These are the whole blocks, and those cut short at the right, at the bottom or at both. A block
    that is cut short sees only some of the matrix's columns, and is factored apart.
    """

    def __init__(self, sensing: BlockSensing, shape: Shape) -> None:
        bh, bw = sensing.block_shape
        values = len(sensing.matrix)
        self.shape = shape
        self._layout = (shape[0], *sensing.count_blocks(shape), values)
        self.n_measurements = math.prod(self._layout)
        self._sides = [
            np.diff([*range(0, n, side), n]) for n, side in ((shape[1], bh), (shape[2], bw))
        ]
        self._regions = []
        energy = np.empty(self._layout, np.float32)
        gain = None
        for (rows, down, h), (columns, across, w) in product(
            _strips(shape[1], bh), _strips(shape[2], bw)
        ):
            matrix = sensing.matrix.reshape(values, bh, bw)[:, :h, :w].reshape(values, -1)
            sensor = DenseSensor(matrix, (1, h, w), gain)
            self.gain = gain = float(sensor.gain)
            energy[:, down, across] = sensor.row_energy
            self._regions.append((sensor, np.s_[:, :, rows, columns], np.s_[:, :, down, across]))
        self.row_energy = energy.ravel()

    def forward(self, images: Array) -> Array:
        out = np.empty((len(images), *self._layout), np.float32)
        for sensor, pixels, blocks in self._regions:
            values = sensor.forward(_to_blocks(images[pixels], *sensor.shape[1:]))
            out[blocks] = values.reshape(out[blocks].shape)
        return out.reshape(len(out), -1)

    def adjoint(self, measurements: Array) -> Array:
        values = measurements.reshape(-1, *self._layout)
        out = np.empty((len(values), *self.shape), np.float32)
        for sensor, pixels, blocks in self._regions:
            part = values[blocks]
            back = sensor.adjoint(part.reshape(-1, part.shape[-1]))
            tiles = back.reshape(*part.shape[:-1], *sensor.shape[1:])
            out[pixels] = tiles.swapaxes(3, 4).reshape(out[pixels].shape)
        return out

    def _by_block(self, method: Callable[[DenseSensor, Array], Array], rows: Array) -> Array:
        values = rows.reshape(-1, *self._layout)
        out = np.empty(values.shape)
        for sensor, _, blocks in self._regions:
            part = values[blocks]
            out[blocks] = method(sensor, part.reshape(-1, part.shape[-1])).reshape(part.shape)
        return out.reshape(len(out), -1)

    def prepare(self, measurements: Array) -> Array:
        return self._by_block(DenseSensor.prepare, measurements).astype(np.float32)

    def restore(self, data: Array) -> Array:
        return self._by_block(DenseSensor.restore, data)

    def _spread(self, sums: Array) -> Array:
        down, across = self._sides
        means = sums / np.outer(down, across).astype(np.float32)
        return np.asarray(means.repeat(down, axis=2).repeat(across, axis=3))

    @property
    def part_size(self) -> int:
        return int(self._sides[0][0] * self._sides[1][0])

    def local_mean(self, images: Array) -> Array:
        for axis, sides in enumerate(self._sides, 2):
            images = np.add.reduceat(images, np.cumsum(sides) - sides, axis)
        return self._spread(images)

    def local_density(self, values: Array) -> Array:
        return self._spread(values.reshape(-1, *self._layout).sum(axis=4))
