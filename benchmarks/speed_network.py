"""The network beside BLAS and PyTorch, and ``recover`` on one image."""

import numpy as np
import torch
from common import Table, arguments, fastest, python
from threadpoolctl import threadpool_limits
from torch.nn import functional

from skcfa import conv_sparse_encode, recover
from skcfa._convolution.network import SCALES
from skcfa._priors.network import NetworkPrior
from skcfa._runtime.workers import Workers
from skcfa.baselines import total_variation
from skcfa.sensing import BlockSensing
from skcfa.sensing._resolve import draw_sensing


def torch_network(weights):
    """Return the same network, with channels last, which is PyTorch's quicker layout."""

    def filters(values, side):  # From (rows, columns, inputs, outputs).
        square = torch.tensor(values).reshape(side, side, -1, values.shape[-1])
        return square.permute(3, 2, 0, 1).contiguous(memory_format=torch.channels_last)

    first, last = (
        filters(weights["first"] - weights["first"].mean(0), 4),
        filters(weights["last"], 4),
    )
    joins = {name: filters(v, 2) for name, v in weights.items() if name.startswith(("down", "up"))}
    steps = [
        [
            (filters(a, 3), torch.tensor(t)[:, None, None], filters(b, 3))
            for a, t, b in zip(
                *(weights[f"{k}{s}"] for k in ("analysis", "thresholds", "synthesis")), strict=True
            )
        ]
        for s in range(SCALES)
    ]

    def visit(maps, level, s):
        for i, (a, thresholds, b) in enumerate(steps[s]):
            if i == len(steps[s]) // 2 and s + 1 < SCALES:
                coarse = visit(functional.conv2d(maps, joins[f"down{s}"], stride=2), level, s + 1)
                maps += functional.conv_transpose2d(coarse, joins[f"up{s}"], stride=2)
            codes = functional.conv2d(maps, a, -level * thresholds.ravel(), padding=1).relu_()
            maps += functional.conv2d(codes, b, padding=1)
        return maps

    @torch.inference_mode()
    def denoise(images, level):
        images = torch.from_numpy(images)[:, None]
        maps = functional.conv2d(functional.pad(images, (1, 1, 1, 1), "replicate"), first, stride=2)
        change = functional.conv_transpose2d(visit(maps, level, 0), last, stride=2, padding=1)
        return (images + change)[:, 0].numpy()

    return denoise


def products(weights, pixels):
    """Count the multiplications of plain convolutions, and those of Winograd's."""
    plain = fewer = 0
    for name, values in weights.items():
        scale = int(name[-1]) + name.startswith(("down", "up")) if name[-1].isdigit() else 0
        count = values.size * pixels / 4 ** (scale + 1)
        plain, fewer = plain + count, fewer + count / (4 if values.ndim == 5 else 1)
    return plain, fewer


def report(what, figure):
    table.add({"measured": what, "result": figure})


(data, _), table = arguments(__doc__), Table("speed_network")
network, image = NetworkPrior.shipped().network, data.raw("set11")["boats"] / np.float32(255)
rival, level, square = (
    torch_network(network.weights),
    np.float32(0.1),
    np.ones((1536, 1536), np.float32),
)
assert np.allclose(rival(image[None], 0.1), network(image[None], level), atol=1e-3)
for cores in (1, 2):
    torch.set_num_threads(cores)
    (ours,) = Workers(cores).map(fastest, [(lambda: network(image[None], level), 20)], tuple)
    theirs = fastest(lambda: rival(image[None], 0.1), 20)
    report(f"PyTorch's time over ours, same weights, {cores} core(s)", f"{theirs / ours:.1f}×")
    if cores == 1:
        with threadpool_limits(1):
            peak = 1536**3 / fastest(lambda: square @ square, 10)
        plain, fewer = (count / ours / peak for count in products(network.weights, image.size))
        report("share of BLAS's float32 rate, counting plain convolutions", f"{plain:.0%}")
        report("the same, counting only the products that are made", f"{fewer:.0%}")

for csr in (10, 25):
    matrix = data.raw("block_matrices")[f"csr_{csr}"]
    blocks = np.pad(image, (0, 8)).reshape(8, 33, 8, 33).swapaxes(1, 2).reshape(64, -1)
    problem = (blocks @ matrix.T).ravel(), BlockSensing(matrix, 33), image.shape
    ours = fastest(lambda p=problem: recover(*p), 5)
    tv = fastest(lambda p=problem: total_variation(*p, value_range=(0, 1)), 5)
    report(
        f"recover's time over TV's, 256×256, blocks at {csr}%", f"{ours / tv:.1f}× ({ours:.1f} s)"
    )

large, filters = np.tile(image, (4, 4)), np.random.RandomState(0).randn(32, 8, 8) / 8
sensing = draw_sensing("hadamard", 0.25, large.shape, 0)
y = sensing @ large.ravel()
for what, call in {
    "recover": lambda n: recover(y, sensing, large.shape, n_jobs=n),
    "coding": lambda n: conv_sparse_encode(large[None], filters, max_iter=30, tol=0, n_jobs=n),
}.items():
    one, two = (fastest(lambda n=n, call=call: call(n), 2) for n in (1, 2))
    report(f"gain from a second core, one 1024×1024 image, {what}", f"{one / two:.2f}×")

script = f"""
import pathlib, numpy, skcfa
image = numpy.tile(numpy.load({str(data.folder.resolve() / "set11.npz")!r})["boats"] / 255, (8, 8))
order = numpy.random.RandomState(0).permutation(image.size)
A = skcfa.sensing.HadamardSensing(order, numpy.arange(image.size // 4))
skcfa.recover(A @ image.ravel(), A, image.shape)
print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""
report("peak memory of recover, 2048×2048, Hadamard", f"{int(python(script)) / 2**20:.2f} GiB")
