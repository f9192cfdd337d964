"""A real block single-pixel camera: ``recover`` beside total variation.

There is no ground truth, so each method sees 100 of each block's 109 values and predicts the other
9. TV gets the weight that does best on those very values, which flatters it.
"""

import numpy as np
from common import SCRATCH, Table, arguments

from skcfa import baselines, recover
from skcfa.plotting import plot_images
from skcfa.sensing import BlockSensing

SHAPE = (264, 264)
WEIGHTS = (0, 0.003, 0.01, 0.03, 0.1, 0.3)


def ours(values, matrix):
    return recover(values.ravel(), BlockSensing(matrix, 33), SHAPE)


def tv_by_block(values, matrix, weight):
    blocks = baselines.total_variation(values, matrix, (33, 33), weight=weight)
    return blocks.reshape(8, 8, 33, 33).swapaxes(1, 2).reshape(SHAPE)


def tv_whole(values, matrix, weight):
    sensing = BlockSensing(matrix, 33)
    return baselines.total_variation(values.ravel(), sensing, SHAPE, weight=weight)[0]


def predicted(image, values, matrix):
    """Return the signal-to-error ratio, in dB, of the values that the image predicts."""
    errors = image.reshape(8, 33, 8, 33).swapaxes(1, 2).reshape(64, -1) @ matrix.T - values
    return 10 * np.log10(np.sum(values**2) / np.sum(errors**2))


stored, table, shown = arguments(__doc__)[0].raw("single_pixel_camera"), Table("camera"), {}
matrix = stored["matrix"]
for scene in ("cameraman", "house"):
    values = stored[scene].reshape(64, 109)
    seen, unseen = (values[:, :100], matrix[:100]), (values[:, 100:], matrix[100:])
    row = {"scene": scene}
    for name, method in (("TV by block", tv_by_block), ("whole-image TV", tv_whole)):
        row[name], weight = max((predicted(method(*seen, w), *unseen), w) for w in WEIGHTS)
        shown.setdefault(name, []).append(method(values, matrix, weight))
    table.add({**row, "recover": predicted(ours(*seen), *unseen)})
    shown.setdefault("recover", []).append(ours(values, matrix))
plot_images(shown, value_range=(0, 0.065)).savefig(SCRATCH / "camera.png", dpi=70)
