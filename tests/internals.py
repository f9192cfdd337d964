"""Short cuts to the private objects that several tests of the solvers need."""

from skcfa._recovery.measurements import Measurements
from skcfa.sensing._resolve import as_sensing


def whitened(rows, sensing, shape):
    """Return measurements as the solvers take them, and their sensor."""
    return Measurements(rows, as_sensing(sensing).for_shape(shape)).whiten()
