"""Rewrite every table, one script at a time. A run that was cut short goes on where it stopped."""

import shutil
import subprocess
import sys

from common import ROOT, SCRATCH, arguments, timed

SCRIPTS = """speed search events features hundred_digits in_situ set11 kinds instruments scanners
noise patterns speed_coding speed_learning"""

(data, options), kept = arguments(__doc__, full=0), SCRATCH / "kept"
kept.mkdir(exist_ok=True)
for name in SCRIPTS.split() + ["mnist", "mnist_paper"] * bool(options.full):
    if not (finished := kept / f"{name}.done").exists():
        command = [sys.executable, ROOT / "benchmarks" / f"{name}.py", data.folder]
        seconds, _ = timed(subprocess.run, command, check=True)
        print(f"{name}.py took {seconds:.0f} s.", flush=True)
        finished.touch()
shutil.rmtree(kept)  # The next run starts afresh.
