import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from skcfa import CompressiveCFATransformer
from skcfa.datasets import load_mnist_sample

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def read_only(array):
    """Any test in which the package writes to its input then fails."""
    array.flags.writeable = False
    return array


@pytest.fixture(scope="session")
def digits():
    return read_only(load_mnist_sample().images)


@pytest.fixture(scope="session")
def labels():
    return read_only(load_mnist_sample().target)


@pytest.fixture(scope="session")
def small(digits):
    """Digits of 14 by 14 pixels, with a peak of 1."""
    return read_only(digits.reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4)))


@pytest.fixture(scope="session")
def photo():
    from sklearn.datasets import load_sample_image

    return read_only(load_sample_image("china.jpg")[::2, ::2] / np.float32(255))


@pytest.fixture(scope="session")
def fitted(small):
    """A compressive transformer that no test may change."""
    return CompressiveCFATransformer(8, 5, csr=0.4, max_iter=30, random_state=0).fit(small[:400])
