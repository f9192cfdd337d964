"""Real data that ship with the package."""

from importlib.resources import files
from typing import Any

import numpy as np
from sklearn.utils import Bunch

__all__ = ["load_mnist_sample"]

_DESCRIPTION = """2,000 handwritten digits: the first 200 of each class in MNIST's training set.

MNIST is the work of Y. LeCun, C. Cortes and C. Burges, who made it from NIST's data.
Every run of ten holds one digit of each class, so any slice is balanced."""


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
        images, target = stored["images"] / np.float32(255), stored["target"].astype(np.int64)
    data = images.reshape(len(images), -1)
    return (
        (data, target)
        if return_X_y
        else Bunch(data=data, images=images, target=target, DESCR=_DESCRIPTION)
    )
