"""Default settings at csr 0.2, on kinds of data that are unlike digits."""

import numpy as np
from common import Table, arguments, tuned
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy import ndimage
from sklearn.datasets import load_digits, load_sample_image

from skcfa import CompressiveCFATransformer, baselines
from skcfa.metrics import psnr

rng = np.random.RandomState(0)


def text():
    figure = Figure(figsize=(0.64, 0.64), dpi=100)
    for line in range(4):
        figure.text(0, line / 4 + 0.04, "".join(rng.choice(list("abcdeghkmnorstuw  "), 9)), size=9)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., 0] / 255


def stripes():
    rows, columns = np.indices((48, 48))
    wobble = 25 * ndimage.gaussian_filter(rng.randn(48, 48), 6)
    return 0.5 + 0.4 * np.sin(0.9 * rows + 0.6 * columns + wobble + 7 * rng.rand())


def stars():
    points = (rng.rand(48, 48) < 0.015) * rng.rand(48, 48)
    return np.minimum(0.1 + 5 * ndimage.gaussian_filter(points, 1), 1)


def echoes():
    spikes = (rng.rand(512) < 0.02) * rng.randn(512)
    wavelet = np.cos(np.arange(-7, 8)) * np.hanning(15)
    return np.clip(0.3 * np.convolve(spikes, wavelet, "same"), -1, 1)


def colour(name):
    image = load_sample_image(name)[:384, :576] / 255
    return rng.permutation(image.reshape(4, 96, 6, 96, 3).swapaxes(1, 2).reshape(-1, 96, 96, 3))


KINDS = {
    "dark text on white": [text() for _ in range(60)],
    "striped texture": [stripes() for _ in range(60)],
    "stars on a grey sky": [stars() for _ in range(60)],
    "signed 1-D echoes": [echoes() for _ in range(60)],
    "8 by 8 digits": load_digits().images[:600] / 16,
    "colour photograph": colour("china.jpg"),
}


def main():
    table = Table("kinds")
    faces = np.concatenate(arguments(__doc__)[0].faces())[::2]
    for name, images in (KINDS | {"faces": faces}).items():
        training, test = np.split(np.array(images), [3 * len(images) // 4])
        shape = test.shape[1:]
        cfa = CompressiveCFATransformer(
            csr=0.2, sensing="hadamard", image_shape=shape, random_state=0
        )
        problem = cfa.fit(training).measure(test), cfa.sensing_, shape
        settings = tuned(baselines.total_variation, cfa, training[:3], value_range=cfa.value_range_)
        linear = baselines.linear_estimate(*problem, training_images=training)
        found = {
            "TV with range": baselines.total_variation(*problem, **settings),
            "linear": linear.clip(*cfa.value_range_),
            "skcfa": cfa.reconstruct(test),
        }
        table.add({"data": name, **{method: psnr(test, x) for method, x in found.items()}})


if __name__ == "__main__":
    main()
