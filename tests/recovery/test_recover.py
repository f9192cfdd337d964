"""Recovery by the network: with no fit, chosen by fit, and fine-tuned in it."""

import pickle

import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from internals import whitened
from numpy.testing import assert_allclose, assert_array_equal

from skcfa import CFAClassifier, CompressiveCFATransformer, DeepCFATransformer, recover
from skcfa._noise.model import NoiseModel
from skcfa._priors.network import NetworkDenoiser
from skcfa._priors.stationary import Stationary
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.message_passing import message_passing
from skcfa.baselines import total_variation
from skcfa.metrics import psnr
from skcfa.sensing import ConvolutionSensing, HadamardSensing, MaskSensing

SHAPE = (64, 64)


def hadamard(size, share=0.25):
    rng = np.random.RandomState(0)
    return HadamardSensing(rng.permutation(size), np.arange(round(share * size)))


CAMERAS = {
    "hadamard": hadamard(64 * 64),
    "mask": MaskSensing(np.random.RandomState(0).rand(*SHAPE) < 0.4),
}


@pytest.fixture(scope="module")
def scene():
    from sklearn.datasets import load_sample_image

    return load_sample_image("flower.jpg")[100:164, 200:264] / 255


@pytest.fixture(scope="module")
def grey(scene):
    return scene[..., 0]


def quality(truth, found):
    return psnr(truth[None], found.reshape(1, *truth.shape))


@pytest.mark.parametrize("name", CAMERAS)
@pytest.mark.parametrize("noise", [0, 0.06])
def test_it_beats_total_variation_at_its_best_weight(grey, name, noise):
    A = CAMERAS[name]
    y = A @ grey.ravel() + noise * np.random.RandomState(1).randn(A.shape[0])
    rivals = [
        total_variation(y, A, SHAPE, value_range=(0, 1), weight=w) for w in (0, 0.02, 0.05, 0.1)
    ]
    assert quality(grey, recover(y, A, SHAPE)) > max(quality(grey, x) for x in rivals) + 0.7


def test_unknown_noise_costs_little(grey):
    A = CAMERAS["hadamard"]
    y = A @ grey.ravel() + 0.05 * np.random.RandomState(1).randn(A.shape[0])
    auto, told, none = (quality(grey, recover(y, A, SHAPE, noise=n)) for n in ("auto", 0.05, 0))
    assert auto > max(told - 0.4, none + 0.3)


@settings(max_examples=4)
@given(st.sampled_from([1e-12, 255.0, 1e20]), st.sampled_from([0.0, -300.0, 1e4]))
def test_units_and_pedestals_do_not_matter(grey, scale, offset):
    image, A = grey[:32, :32], hadamard(1024, 0.3)
    moved = recover(A @ (scale * (image.ravel() + offset)), A, (32, 32)) / scale - offset
    expected = quality(image, recover(A @ image.ravel(), A, (32, 32)))
    assert quality(image, moved) == pytest.approx(expected, abs=0.5)


def test_colour_gains_from_its_channels(scene):
    seen = np.random.RandomState(0).rand(*scene.shape) < 0.3
    together = recover(scene[seen], MaskSensing(seen))
    apart = [recover(scene[..., c][seen[..., c]], MaskSensing(seen[..., c])) for c in range(3)]
    assert quality(scene, together) > quality(scene, np.dstack(apart)) + 0.5


@pytest.mark.slow
def test_neither_the_stack_nor_the_workers_change_a_result(scene):
    A = hadamard(1024)
    Y = (A @ scene[:32, :32].reshape(-1, 3)).T
    expected = recover(Y, A, (32, 32), n_jobs=1)
    assert_array_equal(recover(Y[2], A, (32, 32), n_jobs=2), expected[2])
    assert_array_equal(recover(Y, A, (32, 32), n_jobs=2), expected)
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert_array_equal(recover(Y, A, (32, 32)), expected)


@pytest.mark.parametrize("name", CAMERAS)
def test_a_run_that_diverges_is_never_returned(grey, name, monkeypatch):
    monkeypatch.setattr(
        NetworkDenoiser, "denoise_planes", lambda _, planes, __: 3 * planes[:, ::-1]
    )
    y = CAMERAS[name] @ grey.ravel()
    with pytest.warns(UserWarning, match="1 of 1 images made the solver diverge"):
        image = recover(y, CAMERAS[name], SHAPE)
    assert quality(grey, image) > quality(grey, total_variation(y, CAMERAS[name], SHAPE)) - 0.5


def test_the_scatter_of_a_few_measurements_is_not_taken_for_divergence(small):
    A = np.random.RandomState(0).randn(30, 196)
    data, sensor = whitened(small[:20].reshape(20, -1) @ A.T, A, (14, 14))
    solution = message_passing(
        data,
        sensor,
        NoiseModel(),
        denoiser=NetworkDenoiser.pretrained(),
        start=Stationary().estimate(data, sensor),
        bounds=ValueRange(0.0, 1.0),
    )
    assert solution.converged.all()


def test_scattered_pixels_of_a_texture_are_the_networks_and_near_total_variations(photo):
    image, A = photo[75:139, 15:79, 0], CAMERAS["mask"]
    rival = total_variation(A @ image.ravel(), A, SHAPE)
    found, info = recover(A @ image.ravel(), A, return_info=True)
    assert quality(image, found) > quality(image, rival) - 0.2
    assert info.prior == "network"
    assert np.abs(found - rival).mean() > 0.01


def test_a_cartoon_is_no_worse_than_by_total_variation():
    image, A = np.zeros(SHAPE), CAMERAS["hadamard"]
    image[10:40, 20:50], image[30:55, 5:30] = 1, 0.4
    assert quality(image, recover(A @ image.ravel(), A, SHAPE)) > 49.5


def test_photon_counts_gain_from_their_law(digits):
    image = np.kron(np.block([[digits[0], digits[1]]]), np.ones((2, 2)))
    blur = ConvolutionSensing(np.outer([1, 2, 1], [1, 2, 1]) / 16, np.ones(image.shape, bool))
    y = np.random.RandomState(0).poisson(20 * np.maximum(blur @ image.ravel(), 0)) / 20
    poisson, *others = (
        quality(image, recover(y, blur, noise=n, value_range=(0, np.inf)))
        for n in ("poisson", 0.08, 0.12, 0.18)
    )
    assert poisson > max(others)
    with pytest.raises(ValueError, match="needs counts"):
        recover(y - 1, blur, noise="poisson")


def test_bad_calls_name_the_remedy(grey):
    A = CAMERAS["mask"]
    with pytest.raises(ValueError, match="Pass the matrix"):
        recover(np.ones(10), "gaussian")
    with pytest.raises(ValueError, match=str(A.shape[0])):
        recover(np.ones(10), A)
    with pytest.raises(ValueError, match="outside value_range"):
        recover(A @ (255 * grey.ravel()), A, value_range=(0, 1))


def test_large_images_get_the_network_and_a_stored_model_keeps_its_weights(photo, monkeypatch):
    images = photo[None, :128, :128, 1]
    cfa = CompressiveCFATransformer(sensing="hadamard", max_iter=3, random_state=0).fit(images)
    found, stored = cfa.reconstruct(images), pickle.dumps(cfa)
    untrained = recover(cfa.measure(images), cfa.sensing_, (128, 128))
    assert psnr(images, found) == pytest.approx(psnr(images, untrained), abs=0.2)
    monkeypatch.setattr(NetworkDenoiser, "pretrained", None)
    assert_allclose(pickle.loads(stored).reconstruct(images), found, atol=1e-6)


@pytest.mark.slow
def test_fine_tuning_gains_on_images_unlike_photographs(small):
    cfa = CompressiveCFATransformer(prior="learned", unrolled_steps=25, max_iter=5, random_state=0)
    test = small[-20:]
    fine_tuned = psnr(test, cfa.fit(small[:300]).reconstruct(test))
    pretrained = recover(cfa.measure(test), cfa.sensing_, value_range=(0, 1))
    assert fine_tuned > psnr(test, pretrained) + 1
    first = cfa._model.prior.denoiser.weights["analysis0"]
    assert not np.array_equal(first, NetworkDenoiser.pretrained().weights["analysis0"])


@pytest.mark.parametrize("learn_from", ["images", "measurements"])
def test_fine_tuning_that_does_harm_is_dropped(small, learn_from, monkeypatch):
    def wreck(self, weights, *_):
        return {name: 0.5 * values for name, values in weights.items()}

    monkeypatch.setattr("skcfa._optimizers.muon.Muon.step", wreck)
    options = {"unrolled_steps": 4, "max_iter": 3, "learn_from": learn_from, "random_state": 0}
    cfa = CompressiveCFATransformer(prior="learned", **options).fit(small[:24])
    assert_array_equal(
        cfa._model.prior.denoiser.weights["up0"], NetworkDenoiser.pretrained().weights["up0"]
    )


def test_layers_labels_and_codes_work_with_the_learned_prior(small, labels):
    options = {"prior": "learned", "unrolled_steps": 3, "max_iter": 10, "random_state": 0}
    deep = DeepCFATransformer((8, 8), (5, 3), pool_size=2, csr=0.5, **options)
    classifier = CFAClassifier(deep).fit(small[:80], labels[:80])
    assert classifier.score(small[-30:], labels[-30:]) > 0.5
    deep = classifier.transformer_
    assert psnr(small[-3:], deep.decode(deep.encode(small[-3:]))) > 18
