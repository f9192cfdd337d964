"""Real data that ship with the package."""

from importlib.resources import files
from typing import Any

import numpy as np
from sklearn.utils import Bunch

__all__ = ["load_gait", "load_mnist_sample"]

_DESCRIPTION = """2,000 handwritten digits: the first 200 of each class in MNIST's training set.

MNIST is the work of Y. LeCun, C. Cortes and C. Burges, who made it from NIST's data.
Every run of ten holds one digit of each class, so any slice is balanced."""
_GAIT = """A walk of 39 seconds, from an accelerometer and a gyroscope on each foot, at 102.4 Hz.

It is the example data of gaitmap, by MaD-Lab Erlangen, who labelled the strides. Its MIT licence
is the file LICENSE.gaitmap in this package."""


def load_gait() -> Bunch:
    """Load a walk, recorded on both feet at 102.4 Hz by MaD-Lab Erlangen (gaitmap, MIT licence).

    Returns
    -------
    gait : Bunch
        ``left`` and ``right``, of shape (3964, 6): three accelerations and three angular rates,
        which ``channels`` names; ``left_strides`` and ``right_strides``, the start and the end
        of each stride as MaD-Lab labelled it; and ``DESCR``.

    Examples
    --------
    >>> from skcfa.datasets import load_gait
    >>> load_gait().left.shape
    (3964, 6)
    """
    with (files(__name__) / "gait.npz").open("rb") as file, np.load(file) as stored:
        return Bunch(**stored, DESCR=_GAIT)


def load_mnist_sample(return_X_y: bool = False) -> Any:
    """Load 2,000 digits of MNIST, by Y. LeCun, C. Cortes and C. Burges, from NIST's data.

    Every run of ten holds one digit of each class, so any slice is balanced.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` instead of a ``Bunch``.

    Returns
    -------
    digits : Bunch
        ``images`` of shape (2000, 28, 28), float32 from 0 to 1; ``data``, the same as
        (2000, 784); ``target``, the digits 0 to 9; and ``DESCR``.

    Examples
    --------
    >>> from skcfa.datasets import load_mnist_sample
    >>> X, y = load_mnist_sample(return_X_y=True)
    >>> X.shape, y.shape
    ((2000, 784), (2000,))
    """
    with (files(__name__) / "mnist_sample.npz").open("rb") as file, np.load(file) as stored:
        images = stored["images"] / np.float32(255)
        target = stored["target"].astype(np.int64)
    data = images.reshape(len(images), -1)
    return (
        (data, target)
        if return_X_y
        else Bunch(data=data, images=images, target=target, DESCR=_DESCRIPTION)
    )
