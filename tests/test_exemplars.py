import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skcfa import CompressiveCFATransformer, baselines
from skcfa._priors.exemplars import Exemplars
from skcfa.metrics import psnr


@given(st.integers(1, 3), st.sampled_from([1, 9, 20, 35]), st.integers(8, 40))
def test_a_training_image_gets_its_own_error_back(channels, h, w):
    images = np.random.RandomState(0).rand(4, channels, h, w).astype(np.float32)
    exemplars = Exemplars(images, np.sqrt)
    assert_allclose(exemplars(np.sqrt(images)), images - np.sqrt(images), atol=2e-3)


def test_few_aligned_images_are_recovered_with_exemplars_whatever_the_batch(small):
    cfa = CompressiveCFATransformer(8, 5, csr=0.1, max_iter=30, random_state=0).fit(small[:250])
    assert cfa._model.recovery.gaussian.exemplars is not None
    test = small[-100:]
    images = cfa.reconstruct(test)
    linear = baselines.linear_estimate(
        cfa.measure(test), cfa.sensing_, (14, 14), training_images=small[:250]
    )
    assert psnr(test, images) > psnr(test, linear.clip(0, 1)) + 0.5
    assert_array_equal(cfa.reconstruct(test[7:8]), images[7:8])
