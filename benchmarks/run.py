"""Rewrite every table, one script at a time. A run that was cut short goes on where it stopped."""

import shutil
import subprocess
import sys

from common import ROOT, SCRATCH, arguments

SCRIPTS = """set11 instruments scanners noise photons camera shifts recovery in_situ kinds features
patterns hundred_digits mnist deep speed_recovery speed_release speed_coding speed_learning"""

(data, _), kept = arguments(__doc__), SCRATCH / "kept"
kept.mkdir(exist_ok=True)
for name in SCRIPTS.split():
    if not (finished := kept / f"{name}.done").exists():
        print(f"Running {name}.py", flush=True)
        subprocess.run(
            [sys.executable, ROOT / "benchmarks" / f"{name}.py", data.folder], check=True
        )
        finished.touch()
shutil.rmtree(kept)  # The next run starts afresh.
