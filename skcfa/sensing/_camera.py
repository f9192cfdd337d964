"""A fitted sensing, for images of whatever size it allows."""

from dataclasses import dataclass
from typing import Any

from skcfa._cache import Cache
from skcfa._geometry import planar_shape
from skcfa._typing import Array
from skcfa.sensing._block import BlockSensing
from skcfa.sensing._resolve import draw_sensing, make_sensor, measure
from skcfa.sensing._sensor import Sensor

_SENSORS = Cache(4)
_TRIAL_SIDE = 64


@dataclass(frozen=True)
class Camera:
    """A sensing, and a unique ``token`` for it. One drawn by ``name`` is redrawn at other sizes."""

    token: str
    sensing: Any
    image_shape: tuple[int, ...]
    name: str | None = None
    csr: float = 1.0
    seed: int = 0

    def sensing_for(self, image_shape: tuple[int, ...]) -> Any:
        """Return the user's sensing for images of a shape."""
        if self.name is None or planar_shape(image_shape) == planar_shape(self.image_shape):
            return self.sensing
        name = self.name
        return _SENSORS.get(
            (name, self.csr, self.seed, image_shape),
            lambda: draw_sensing(name, self.csr, image_shape, self.seed),
        )

    def trial_shape(self) -> tuple[int, ...]:
        """Return a shape small enough to try things at, if the sensing allows another."""
        if self.name is None and not isinstance(self.sensing, BlockSensing):
            return self.image_shape
        flat = len(self.image_shape) == 1
        blocks = (1, 1) if self.name else self.sensing.block_shape
        wanted = _TRIAL_SIDE**2 if flat else _TRIAL_SIDE
        sides = [
            min(side, block * max(round(wanted / block), 2))
            for side, block in zip(self.image_shape, blocks[flat:], strict=False)
        ]
        return (*sides, *self.image_shape[2:])

    def measure(self, rows: Array, image_shape: tuple[int, ...], own: list[Any] | None) -> Array:
        """Return the user's measurements; ``own`` has a sensing for each row."""
        return measure(own or self.sensing_for(image_shape), rows, planar_shape(image_shape))

    def observe(
        self, rows: Array, image_shape: tuple[int, ...], own: list[Any] | None, measured: bool
    ) -> tuple[Array, Sensor]:
        """Return the solver's measurements and sensor, for images or for real measurements."""
        shape = planar_shape(image_shape)
        if own:
            sensor = make_sensor(own, shape)
        else:
            sensor = _SENSORS.get(
                (self.token, shape), lambda: make_sensor(self.sensing_for(image_shape), shape)
            )
        return sensor.prepare(rows if measured else self.measure(rows, image_shape, own)), sensor
