"""
Your denoiser in our solver, and ours in yours
==============================================

Three ways to fill in a photograph of which 30% of the pixels were seen: ``recover`` with its own
prior, ``recover`` with scikit-image's total variation, and a plain loop around ``denoise``.

The photograph is one of scikit-learn's samples, by vultilion on Flickr (CC BY 2.0).
"""

import numpy as np
from matplotlib import pyplot
from skimage.restoration import denoise_tv_chambolle
from sklearn.datasets import load_sample_image

from skcfa import denoise, recover
from skcfa.metrics import psnr
from skcfa.sensing import MaskSensing

scene = load_sample_image("flower.jpg")[120:280, 230:390].mean(axis=2)
seen = np.random.RandomState(0).rand(*scene.shape) < 0.3
y, camera = scene[seen], MaskSensing(seen)


def total_variation(image, sigma):
    return denoise_tv_chambolle(image, weight=sigma)


def own_solver(y):
    """Put the measured pixels in place and denoise, at a falling level of noise."""
    image = np.full(seen.shape, y.mean())
    for sigma in np.geomspace(60, 3, 30):
        image[seen] = y
        image = denoise(image, sigma)
    return image


images = {
    "measured": scene * seen,
    "recover": recover(y, camera),
    "recover, your denoiser": recover(y, camera, denoiser=total_variation),
    "your solver, denoise": own_solver(y),
}
_, axes = pyplot.subplots(1, 4, figsize=(10, 3.2), layout="constrained")
for ax, (name, image) in zip(axes, images.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=255)
    ax.set_title(f"{name}\n{psnr([scene], [image], data_range=255):.1f} dB")
    ax.set_axis_off()
pyplot.show()
