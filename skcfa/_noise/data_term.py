"""Splitting a batch into data terms: groups of images that one call of a solver can recover."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skcfa._noise.faults import Fault, find_faults
from skcfa._noise.model import NoiseModel
from skcfa._runtime.types import Array
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor


class DataTerm(NamedTuple):
    """The measurements of some images that share their sensing and their faults."""

    #: The images' places in their batch.
    places: Array
    #: The whitened measurements and their sensor, with nothing left out.
    all_data: Array
    all_sensor: Sensor
    fault: Fault
    #: The same without the fault.
    data: Array
    sensor: Sensor

    def offset(self, image: Array) -> float:
        """Return the constant that one recovered image leaves unexplained, or its real part."""
        whole = self.all_sensor
        if not self.fault.offset or whole.offsets is None:
            return 0.0
        residual = whole.restore(self.all_data - whole.forward(image))
        faulty = np.array(self.fault.indices, int)
        constants = np.delete(whole.offsets, faulty, axis=1)
        residual = np.delete(residual, faulty, axis=1)
        return float(np.linalg.lstsq(constants.T, residual.T, rcond=None)[0][0, 0])


def data_terms(
    noise: NoiseModel, rows: Array, data: Array, sensor: Sensor, span: float = np.inf
) -> Iterator[DataTerm]:
    """Look for faults in a batch. An image with one is a term by itself, and the others are one.

    ``span`` is the widest range that an image's pixels can have. The other arguments are as in
    ``estimate_noise``.
    """
    groups = [(data, sensor)] if sensor.shared else each_image(data, sensor)
    floors = noise.least_levels(rows)
    indices = np.split(np.arange(len(data)), len(groups))
    for index, (group, whole) in zip(indices, groups, strict=True):
        faults = find_faults(group, whole, span=span, noise=floors[index])
        sound = np.setdiff1d(np.arange(len(group)), list(faults))
        if len(sound):
            yield DataTerm(index[sound], group[sound], whole, Fault(), group[sound], whole)
        for i, fault in faults.items():
            blind = fault.left_out_of(whole)
            own = group[i : i + 1]
            yield DataTerm(index[i : i + 1], own, whole, fault, blind.keep(own), blind)
