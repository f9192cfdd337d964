"""Train the pretrained network as a denoiser, on the Kodak photographs alone.

    python scripts/train_prior.py DATA

Every step has a seed of its own, so a run that is stopped goes on from its checkpoint as if it had
not been. T91 is only looked at, to print the progress. The result is written beside the checkpoint:
copy it to ``skcfa/_priors/photographs.npz`` if it is clearly better.
"""

import argparse
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from skcfa._optimizers.descent import minimize
from skcfa._optimizers.muon import Muon
from skcfa._priors.network_layers import STRIDE, Network, random_weights
from skcfa._priors.training import direction
from skcfa._runtime.workers import Workers

MAPS, STEPS = (48, 64, 96), (4, 4, 2)
SIDE, CROPS, PARTS = 64, 4, 4
LEVELS = (0.012, 0.4)  # Of the noise, as shares of the range.
VIEWS = 24  # Of each photograph.
WARM_UP, DECAY = 100, 0.02
CHECKPOINT_EVERY = 500


def views(photograph, rng):
    """Yield grey copies at several zooms, angles, mixes of the colours and gammas."""
    for _ in range(VIEWS):
        mix = rng.dirichlet([1.5, 3, 1])
        grey = Image.fromarray(np.float32((photograph / 255 @ mix) ** np.exp(0.2 * rng.randn())))
        if rng.rand() < 0.4:  # The largest square that a rotation leaves whole.
            left, top = (grey.width - 360) // 2, (grey.height - 360) // 2
            grey = grey.rotate(90 * rng.rand(), Image.BICUBIC).crop(
                (left, top, left + 360, top + 360)
            )
        zoom = min(np.exp(rng.uniform(np.log(0.3), np.log(1.25))), 1.1)
        yield np.asarray(grey.resize([round(zoom * side) for side in grey.size], Image.LANCZOS))


def crop(pool, size, rng):
    """Return a piece that is turned, mirrored and negated at random. Plain ones are rarer."""
    while True:
        image = pool[rng.randint(len(pool))]
        top, left = (rng.randint(have - SIDE + 1) for have in image.shape)
        piece = np.rot90(image[top : top + SIDE, left : left + SIDE], rng.randint(4))
        piece = piece[:: rng.choice([-1, 1])][: size[0], : size[1]]
        if rng.rand() < 0.1 + piece.std() / 0.12:
            break
    if rng.rand() < 0.12:  # An object on a plain ground, as scanners and saturation give.
        piece = 1.5 * np.maximum(piece - np.quantile(piece, rng.uniform(0.1, 0.7)), 0)
    return piece * rng.choice([-1, 1])


def noise_levels(size, rng):
    """Return one level, or, as a block camera leaves, another in each quarter."""
    levels = np.full(size, np.exp(rng.uniform(*np.log(LEVELS))))
    if rng.rand() < 0.4:
        row, column = rng.randint(size[0]), rng.randint(size[1])
        for rows in (np.s_[:row], np.s_[row:]):
            for columns in (np.s_[:column], np.s_[column:]):
                levels[rows, columns] *= np.exp(0.4 * rng.randn())
    return levels


def part_gradient(network, pool, seed):
    """Return the gradient of the log of each crop's squared error."""
    rng = np.random.RandomState(seed)
    # Recovery shifts an image by mirroring its edges, noise and all.
    margins = rng.randint(STRIDE, size=(2, 2)) * (rng.rand(2, 2) < 0.4)
    size = SIDE - margins.sum(axis=1)
    clean = np.array([crop(pool, size, rng) for _ in range(CROPS)], np.float32)
    levels = np.array([noise_levels(size, rng) for _ in range(CROPS)], np.float32)
    noisy = clean + levels * rng.standard_normal(clean.shape).astype(np.float32)
    padding, tape = [(0, 0), *margins], []
    result = network(
        np.pad(noisy, padding, "symmetric"), np.pad(levels, padding, "symmetric"), tape
    )
    errors = result[:, margins[0, 0] :, margins[1, 0] :][:, : size[0], : size[1]] - clean
    # Without a floor, the plainest crops would own the gradient.
    sizes = np.sum(errors**2 + 0.02 * levels**2, axis=(1, 2), keepdims=True)
    gradient = {name: np.zeros_like(values) for name, values in network.weights.items()}
    network.backward(tape, np.pad(errors / sizes, padding), gradient)
    return gradient


def denoising_psnr(network, images, level):
    noise = level * np.random.RandomState(0).standard_normal(images.shape)
    errors = network(np.float32(images + noise), np.float32(level)) - images
    return -10 * np.log10(np.mean(errors**2, axis=(1, 2))).mean()


@dataclass
class LongMuon(Muon):
    """Muon for a run of ``total`` steps, made in stretches of ``n_steps`` between checkpoints.

    Its rate stays level from the warm-up until the last ``cooling`` steps.
    """

    total: int = 0
    cooling: int = 1

    def current_rate(self):
        remaining = self.total - self.done
        return self.rate * min((self.done + 1) / WARM_UP, 1, remaining / self.cooling)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds kodak.npz and t91.npz")
    parser.add_argument("--steps", type=int, default=18_000)
    parser.add_argument("--cooling", type=int, default=11_500, help="the last steps, which slow")
    parser.add_argument("--rate", type=float, default=0.005)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("build/prior"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    checkpoint, rng = options.out / "checkpoint.npz", np.random.RandomState(0)

    weights = random_weights(MAPS, STEPS, rng)
    muon = LongMuon(options.rate, 0, decay=DECAY, total=options.steps, cooling=options.cooling)
    pool = [
        view for image in np.load(options.data / "kodak.npz").values() for view in views(image, rng)
    ]
    unseen = [
        image for image in np.load(options.data / "t91.npz").values() if min(image.shape) >= 128
    ]
    unseen = np.array([image[:128, :128] for image in unseen[::4]]) / 255
    if checkpoint.exists():
        with np.load(checkpoint) as stored:
            muon.sums = {name: stored[f"momentum_{name}"] for name in weights}
            muon.done = int(stored["done"])
            weights = {name: stored[name] for name in weights}

    start = time.perf_counter()
    workers = Workers(options.threads)

    def loss_and_gradient(weights, _):
        gradient_of = partial(part_gradient, Network(weights), pool)
        parts = workers.map(gradient_of, range(PARTS), lambda part: ([muon.done + 1, part],))
        return np.nan, direction(list(parts))  # Progress is judged on T91 instead.

    while muon.done < options.steps:
        muon.n_steps = min(CHECKPOINT_EVERY, options.steps - muon.done)
        weights, _ = minimize(loss_and_gradient, weights, muon, workers=workers, label=None)
        momentum = {f"momentum_{name}": values for name, values in muon.sums.items()}
        np.savez(options.out / "partial.npz", done=muon.done, **weights, **momentum)
        (options.out / "partial.npz").replace(checkpoint)
        halves = {name: np.float16(values) for name, values in weights.items()}
        np.savez(options.out / "photographs.npz", **halves)
        scores = [denoising_psnr(Network(weights), unseen, s / 255) for s in (10, 25, 50)]
        minutes = (time.perf_counter() - start) / 60
        print(f"step {muon.done}, {minutes:.1f} min, T91: {np.round(scores, 3)} dB", flush=True)


if __name__ == "__main__":
    main()
