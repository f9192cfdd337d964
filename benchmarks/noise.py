"""Noise that is not told, beside the best level told; and the map of the error on brains."""

import numpy as np
from common import Table, arguments, judge_maps
from joblib import Parallel, delayed

from skcfa import recover
from skcfa.sensing import ConvolutionSensing, FourierSensing, SnapshotSensing, WalshSensing

data, _ = arguments(__doc__)
phantom, brains = data.raw("phantom")["image"].astype(float), data.raw("brain")["images"] / 255
video, spectral = data.raw("video"), data.raw("spectral")
scanner = FourierSensing(data.raw("brain")["masks"][1])
CASES = {
    "phantom, 25%": (WalshSensing((64, 64), 1024), phantom / phantom.max()),
    "brain, 20%": (scanner, brains[0]),
    "video, a piece of traffic": (
        SnapshotSensing(video["masks"][64:160, 64:160]),
        np.moveaxis(video["traffic"][:8, 64:160, 64:160], 0, 2) / 255,
    ),
    "spectral": (
        SnapshotSensing(np.dstack([spectral["mask"]] * 28), 2),
        spectral["cube"] / spectral["cube"].max(),
    ),
    "lensless, a third the size": (
        ConvolutionSensing(data.raw("lensless")["psf"][::3, ::3]),
        brains[0, 28:228:2, ::2].take(np.arange(134), axis=1, mode="clip"),
    ),
}
table = Table("noise")
for name, (sensing, truth) in CASES.items():
    row, y = {"case": name}, sensing @ truth.ravel()
    for snr in (40, 20):
        level = np.sqrt(np.mean(np.abs(y) ** 2)) / 10 ** (snr / 20)
        real, imaginary = level * np.random.RandomState(0).randn(2, len(y))
        noisy = y + ((real + 1j * imaginary) / 2**0.5 if np.iscomplexobj(y) else real)
        levels = ["auto", *level * np.array([0.7, 1, 1.4])]
        calls = (delayed(recover)(noisy, sensing, noise=one, n_jobs=1) for one in levels)
        found = Parallel(-1, prefer="threads")(calls)
        ours, *told = (-10 * np.log10(np.mean((x - truth) ** 2)) for x in found)
        row |= {f"{snr} dB SNR, auto": ours, f"{snr} dB SNR, told": max(told)}
    table.add(row)

Y = (scanner @ brains[:4].reshape(4, -1).T).T
marks = judge_maps(brains[:4], *recover(Y, scanner, return_std=True))
Table("error_map").add({"case": "four brains, 20% of the spectrum", **marks})
