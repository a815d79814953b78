"""What the benchmarks share: the reference material beside the checkout, and timed runs of the product."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

SHARED = Path(__file__).resolve().parents[2] / "shared"
PHYLOVI = [sys.executable, "-m", "phylovi_tf"]


def tool(name: str, *arguments: object) -> str:
    command = [sys.executable, SHARED / "tools" / name, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def beagle_ms() -> float:
    return float(tool("beagle_time.py"))


def phylovi(*arguments: object) -> str:
    return subprocess.run([*PHYLOVI, *map(str, arguments)], capture_output=True, text=True, check=True).stdout


def run(analysis: Path, folder: Path, *flags: object) -> dict:
    """Run a copy of the analysis in `folder`. Return its summary, with wall and CPU seconds and peak memory added."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / analysis.name).write_bytes(analysis.read_bytes())
    start = time.monotonic()
    with open(folder / f"{analysis.stem}.screen", "w") as screen:
        command = [*PHYLOVI, "run", analysis.name, "--overwrite", *map(str, flags)]
        process = subprocess.Popen(command, cwd=folder, stdout=screen, stderr=screen)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"the run failed: see {screen.name}")
    measured = {"wall": time.monotonic() - start, "cpu": usage.ru_utime + usage.ru_stime, "gb": usage.ru_maxrss / 2**20}
    return json.loads((folder / f"{analysis.stem}.phylovi.json").read_text()) | measured
