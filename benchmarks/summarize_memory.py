"""The time and peak memory of `phylovi-tf summarize` on a large simulated tree log.

    python benchmarks/summarize_memory.py [--gigabytes 2] [--taxa 250] [--method mcc]

The log has a rate on every branch, and no two topologies are alike: half the taxa are shuffled among the tips of each
tree, so that it has far more distinct clades than a real posterior. The log and the command's own temporary files go
in TMPDIR, which needs about three times the log's size.
"""

import argparse
import json
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from phylovi_tf.formats.writers import format_newick, nexus_opening
from phylovi_tf.trees import from_joins

SHAPES = 200


def template(rng: np.random.Generator, taxa: int) -> str:
    """A coalescent tree in Newick, with a %d for each tip."""
    pool, joins, heights = list(range(taxa)), [], [0.0] * taxa
    while len(pool) > 1:
        heights.append(heights[-1] + rng.exponential(2 / len(pool) / (len(pool) - 1)))
        left = rng.integers(len(pool) - 1)  # neighbours join, so that tips keep their order and clades recur
        joins.append(pool[left : left + 2])
        pool[left : left + 2] = [len(heights) - 1]
    parent = from_joins(joins).parent
    branches = [f":[&rate={rng.lognormal()!r}]{heights[up] - heights[n]!r}" for n, up in enumerate(parent[:-1])]
    return re.sub(r"(?<=[(,])\d+", "%d", format_newick(parent, branches))


def simulate(path: Path, size: float, taxa: int) -> int:
    rng = np.random.default_rng(1)
    shapes, tips, count = [template(rng, taxa) for _ in range(SHAPES)], np.arange(1, taxa + 1), 0
    with open(path, "w") as stream:
        size -= stream.write("#NEXUS\n" + nexus_opening([f"t{tip}" for tip in tips], ["simulated"]))
        while size > 0:
            rng.shuffle(tips[taxa // 2 :])
            size -= stream.write(f"tree STATE_{count} = [&R] {shapes[count % SHAPES] % tuple(tips.tolist())}\n")
            count += 1
        stream.write("End;\n")
    return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--gigabytes", type=float, default=2.0)
    parser.add_argument("--taxa", type=int, default=250)
    parser.add_argument("--method", default="mcc")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.trees")
        trees = simulate(path, options.gigabytes * 2**30, options.taxa)
        command = [Path(sys.executable).with_name("phylovi-tf"), "summarize", path, "--burnin", "0"]
        start = time.monotonic()
        subprocess.run([*command, "--method", options.method], stdout=subprocess.DEVNULL, check=True)
        seconds, usage = time.monotonic() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    figures = {"trees": trees, "seconds": seconds, "cpu_seconds": usage.ru_utime + usage.ru_stime}
    figures["peak_megabytes"] = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(json.dumps(vars(options) | {name: round(value) for name, value in figures.items()}))


if __name__ == "__main__":
    main()
