"""Real instruments, with default settings and no clean image of the kind, beside total variation.

TV has the same operator and the weight that does best on the very figure that is reported. For
video and spectra it also has the better of differences in two axes and in three. It runs to its own
stopping rule.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from common import SCRATCH, Table, arguments, best_weight
from deconvolution import deconvolve
from matplotlib import pyplot as plt
from scipy import ndimage

from skcfa import CompressiveCFATransformer, recover
from skcfa._priors.stationary import Stationary
from skcfa._priors.total_variation import TotalVariation
from skcfa._priors.value_range import ValueRange
from skcfa._recovery.primal_dual import primal_dual
from skcfa.baselines import total_variation
from skcfa.baselines._driver import run_baseline
from skcfa.metrics import psnr
from skcfa.sensing import ConvolutionSensing, FourierSensing, SnapshotSensing, WalshSensing

POSITIVE = (0, np.inf)


@dataclass(frozen=True)
class ThreeAxes(TotalVariation):
    """Differences between frames count too, ``depth`` times."""

    depth: float = 1.0

    @property
    def squared_norm(self):
        return 8 + 4 * self.depth**2

    def forward(self, images):
        between = self.depth * np.diff(images, axis=1, append=images[:, -1:])
        return np.concatenate([super().forward(images), between[None]])

    def adjoint(self, coefficients):
        between = np.diff(coefficients[2], axis=1, prepend=np.float32(0))
        return super().adjoint(coefficients[:2]) - self.depth * between

    def lengths(self, slopes):
        return np.sqrt(np.sum(slopes**2, axis=0))


def tv(y, sensing, weight=0, depth=0, max_iter=5000, bounds=POSITIVE):
    shape = sensing.image_shape
    if not depth:
        options = {"value_range": bounds, "weight": weight, "max_iter": max_iter}
        return total_variation(y, sensing, shape, **options)[0]

    def method(data, sensor, _):
        return primal_dual(
            data,
            sensor,
            prior=ThreeAxes(depth=depth),
            start=Stationary().estimate(data, sensor),
            max_iter=max_iter,
            tol=1e-4,
            weight=weight,
            bounds=ValueRange(0.0),
        )

    return run_baseline(method, y, sensing, shape, n_jobs=None)[0]


def compare(name, sensing, Y, judge, grid, unit="dB"):
    """Add a row. TV's settings are picked on the first of the measurements ``Y``."""
    ours = [recover(y, sensing) for y in Y]
    first = [(tv(Y[0], sensing, **settings), settings) for settings in grid]
    best, settings = max(first, key=lambda run: judge([run[0]]))
    rest = [tv(y, sensing, **settings) for y in Y[1:]]
    add(name, judge(ours), judge([best, *rest]), unit, ours[0], best)


def add(name, ours, theirs, unit, *images):
    table.add({"case": name, "skcfa": ours, "TV": theirs, "unit": unit})
    _, axes = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
    for ax, image, title in zip(axes, map(np.atleast_3d, images), ("skcfa", "TV"), strict=True):
        top = np.quantile(images[1], 0.999)
        ax.imshow(image[..., image.shape[2] // 2], "gray", vmin=0, vmax=top)
        ax.set_title(title)
    plt.savefig(SCRATCH / f"{name.replace(' ', '_').replace(',', '')}.png", dpi=80)
    plt.close()


def simulate(name, sensing, images, grid):
    def judge(found):
        pairs = zip(images, found, strict=False)
        frames = [[np.moveaxis(np.atleast_3d(x), 2, 0) for x in pair] for pair in pairs]
        return np.mean([psnr(*pair, data_range=1) for pair in frames])

    compare(name, sensing, [sensing @ image.ravel() for image in images], judge, grid)


def predicted(capture, held, prediction):
    """Return the signal over the error in the pixels that were held out."""
    errors = prediction.reshape(capture.shape) - capture
    return 10 * np.log10(np.sum(capture[held] ** 2) / np.sum(errors[held] ** 2))


def twentieth(shape):
    return np.random.RandomState(0).rand(*shape) < 0.05


def weights(*values, **fixed):
    return [{"weight": value, **fixed} for value in values]


def phantom():
    image = data.raw("phantom")["image"].astype(float)
    sensing = WalshSensing(image.shape, image.size // 4)
    simulate("phantom, 25%", sensing, [image / image.max()], weights(0, 0.003, 0.01))


def brain():
    mask, images = data.raw("brain")["masks"][1], data.raw("brain")["images"][::3] / 255
    simulate(f"brain, {mask.mean():.0%}", FourierSensing(mask), images, weights(0, 0.001))


def video():
    stored = data.raw("video")
    clip = np.moveaxis(stored["traffic"][:8, :128, :128], 0, 2) / 255
    grid = [{"depth": depth} for depth in (0, 0.5, 1)]
    simulate("video, traffic", SnapshotSensing(stored["masks"][:128, :128]), [clip], grid)


def spectral():
    stored = data.raw("spectral")
    sensing, cube = SnapshotSensing(np.dstack([stored["mask"]] * 28), 2), stored["cube"]
    grid = [{"depth": depth} for depth in (0, 1, 3)]
    simulate("spectral, simulated", sensing, [cube / cube.max()], grid)


def lensless():
    """Both recover past the frame, since the light from there is needed to predict the pixels."""
    stored = data.raw("lensless")
    psf, capture = (stored[k].reshape(150, 2, 200, 2).mean((1, 3)) for k in ("psf", "capture"))
    held, margins = twentieth(capture.shape), [(n // 2, n // 2) for n in psf.shape]
    sensing, whole = (ConvolutionSensing(psf, np.pad(m, margins)) for m in (~held, held | True))
    ours, info = recover(capture[~held], sensing, return_info=True)
    judge = partial(predicted, capture, held)
    rival = partial(deconvolve, capture, ~held, psf, fit=0.05)
    _, (best, blurred) = best_weight(rival, lambda found: judge(found[1]), 2e-6)
    scores = judge(whole @ ours.ravel() + info.offset), judge(blurred)
    frame = tuple(slice(a, -b) for a, b in margins)
    add("lensless, real, binned by 2", *scores, "held out, dB", ours[frame], best)


def shake():
    """The sharp picture is a few pixels off, so each is judged at its best shift, off the rim."""

    def judge(sharp, image):
        def mark(moved):
            return psnr([sharp[25:-25, 25:-25]], [moved[25:-25, 25:-25]], data_range=1)

        shifts = np.reshape(np.mgrid[-10:11, -10:11].T, (-1, 2))
        nearest = max(shifts, key=lambda shift: mark(np.roll(image, shift, (0, 1))))
        near = nearest + np.reshape(np.mgrid[-2:3, -2:3].T, (-1, 2)) / 4
        return max(mark(ndimage.shift(image, shift, order=1)) for shift in near)

    stored, rows = data.raw("shake"), []
    for i in (0, 1):
        psf, y, mark = (
            stored[f"psf{i}"],
            stored[f"blurred{i}"] / 255,
            partial(judge, stored[f"sharp{i}"] / 255),
        )
        ours = recover(y, ConvolutionSensing(psf, read := np.ones(y.shape, bool)))
        _, best = best_weight(lambda w, p=(y, read, psf): deconvolve(*p, w)[0], mark, 5e-4)
        rows.append((mark(ours), mark(best)))
    add("camera shake, real", *np.mean(rows, axis=0), "dB", ours, best)


def ecg():
    windows = data.raw("ecg")["windows"]
    training, test = windows[:300], windows[300:]
    cfa = CompressiveCFATransformer(filter_size=(32,), csr=0.25, random_state=0).fit(training)
    ours = cfa.reconstruct(test)

    def error(found):
        return 100 * np.linalg.norm(found.reshape(test.shape) - test) / np.linalg.norm(test)

    problem = cfa.measure(test), cfa.sensing_, (1, 512, 2)
    best = min((total_variation(*problem, weight=weight) for weight in (0, 0.003)), key=error)
    table.add({"case": "ecg, 25%", "skcfa": error(ours), "TV": error(best), "unit": "error, %"})


data, options = arguments(
    __doc__,
    cases=["phantom", "brain", "video", "spectral", "lensless", "shake", "ecg"],
)
table = Table("instruments")
for case in options.cases:
    globals()[case]()
