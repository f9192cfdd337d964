"""Recovery beside total variation, what a second core gains, and the memory of large inputs."""

import numpy as np
from common import Table, arguments, fastest, python

from skcfa import CompressiveCFATransformer, recover
from skcfa.baselines import total_variation
from skcfa.sensing import BlockSensing
from skcfa.sensing._resolve import draw_sensing


def report(what, figure):
    table.add({"measured": what, "result": figure})


(data, _), table = arguments(__doc__), Table("speed_recovery")
image, digits = data.raw("set11")["boats"] / np.float32(255), data.mnist()[0]
for csr in (25, 10):
    matrix = data.raw("block_matrices")[f"csr_{csr}"]
    blocks = np.pad(image, (0, 8)).reshape(8, 33, 8, 33).swapaxes(1, 2).reshape(64, -1)
    problem = (blocks @ matrix.T).ravel(), BlockSensing(matrix, 33), image.shape
    ours = fastest(lambda p=problem: recover(*p))
    tv = fastest(lambda p=problem: total_variation(*p, value_range=(0, 1)))
    report(
        f"recover's time over TV's, 256×256, blocks at {csr}%", f"{ours / tv:.1f}× ({ours:.1f} s)"
    )
mapped = fastest(lambda: recover(*problem, return_std=True))
report("time with return_std over that without, at 10%", f"{mapped / ours:.1f}×")

large, cfa = (
    np.tile(image, (2, 2)),
    CompressiveCFATransformer(csr=0.1, random_state=0).fit(digits[:1000]),
)
sensing = draw_sensing("hadamard", 0.25, large.shape, 0)
y = sensing @ large.ravel()
for what, call in {
    "recover, one 512×512 image": lambda n: recover(y, sensing, large.shape, n_jobs=n),
    "transform, 480 digits": lambda n: cfa.set_params(n_jobs=n).transform(digits[-480:]),
}.items():
    one, two = (fastest(lambda n=n, call=call: call(n), 2) for n in (1, 2))
    report(f"gain from a second core, {what}", f"{one / two:.2f}×")

for what, call in {
    "recover, 1024×1024, Hadamard": """
A = sensing.HadamardSensing(numpy.random.RandomState(0).permutation(2**20), numpy.arange(2**18))
recover(A @ numpy.tile(image, (4, 4)).ravel(), A, (1024, 1024))""",
    "a full solve of the data step, 512×512 at 720 angles": """
A = sensing.RadonSensing((512, 512), numpy.arange(720) / 4)
y = A @ numpy.tile(image, (2, 2)).ravel()
data, sensor = sensing._camera.Camera(A, (512, 512)).observe(y[None], (512, 512))
sensor.back_project(data, 1.0)""",
}.items():
    script = f"""
import pathlib, numpy
from skcfa import recover, sensing
image = numpy.load({str(data.folder.resolve() / "set11.npz")!r})["boats"] / 255{call}
print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""
    report(f"peak memory, {what}", f"{int(python(script)) / 2**20:.2f} GiB")
