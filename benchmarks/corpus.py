"""The published analyses that are to run unedited.

trial  `run --no-refine --steps 200` gives finite values, and LogAnalyser reads the log
short  a default run of `--seconds`, for its verdict
"""

import argparse
import csv
import subprocess
from pathlib import Path

import numpy as np
from common import SHARED, command_line, matching, row, run

from phylovi_tf.formats.traces import read_trace


def analyses(options: argparse.Namespace) -> list[Path]:
    with open(SHARED / "corpus/manifest.tsv", newline="") as manifest:
        names = [line["file"] for line in csv.DictReader(manifest, delimiter="\t") if line["expect"] == "run"]
    return matching((SHARED / "corpus" / name for name in names), options)


def trial(path: Path, options: argparse.Namespace) -> tuple[bool, str]:
    summary = run(path, options.keep / "trial" / path.stem, "--no-refine", "--steps", 200, "--seed", 1, *options.flags)
    log = next(trace for trace in summary["traces"] if trace.suffix != ".p")
    columns = read_trace(log).columns
    finite = summary["elbo"] is not None and all(np.isfinite(values).all() for values in columns.values())
    read = subprocess.run(["loganalyser", "-burnin", "0", log], capture_output=True, text=True).stdout
    return finite and list(columns)[
        -1
    ] in read, f"{summary['wall']:.0f} s, {summary['gb']:.1f} GB, ELBO {summary['elbo']}"


def short(path: Path, options: argparse.Namespace) -> tuple[bool, str]:
    summary = run(path, options.keep / "short" / path.stem, "--max-time", options.seconds, "--seed", 1, *options.flags)
    return True, f"{summary['wall']:.0f} s, {summary['gb']:.1f} GB, {summary['verdict']}"


if __name__ == "__main__":
    chosen, passes = command_line(__doc__, "trial", "short", seconds=60), []
    for part in chosen.parts:
        for analysis in analyses(chosen):
            try:
                passed, detail = globals()[part](analysis, chosen)
            except RuntimeError as error:
                passed, detail = False, str(error)
            passes.append(passed)
            row(part, analysis.name, "passed" if passed else "FAILED", detail)
    print(f"{sum(passes)} of {len(passes)} passed")
    raise SystemExit(not all(passes))
