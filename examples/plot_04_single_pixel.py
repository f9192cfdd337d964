"""
A Walsh single-pixel camera
===========================

The lowest quarter of the patterns. Each is shown twice, as its +1 and its -1 mirrors.

The photograph is one of scikit-learn's samples, by vultilion on Flickr (CC BY 2.0).
"""

from matplotlib import pyplot
from sklearn.datasets import load_sample_image

from skcfa import recover
from skcfa.baselines import total_variation
from skcfa.metrics import psnr
from skcfa.plotting import plot_images
from skcfa.sensing import WalshSensing

scene = (
    load_sample_image("flower.jpg")[90:346, 190:446, 0].reshape(128, 2, 128, 2).mean((1, 3)) / 255
)
camera = WalshSensing(scene.shape, scene.size // 4, split=True)
measurements = camera @ scene.ravel()

image = recover(measurements, camera)
rival = total_variation(measurements, camera, scene.shape)[0]

figure = plot_images(
    {"": [scene, rival, image]}, figure=pyplot.figure(figsize=(9, 3.3), layout="compressed")
)
titles = [f"{name}, {psnr([scene], [x]):.1f} dB" for name, x in (("TV", rival), ("skcfa", image))]
for axes, title in zip(figure.axes, ["scene", *titles], strict=True):
    axes.set_title(title)
pyplot.show()
