"""Default runs against long runs of BEAST and MrBayes.

agreement    every reference analysis on each seed
approximate  how far `--no-refine` is from each; with `--steps`, after that many
peaks        DS1's splits against its ground truth, and the HCV skyride's clades between two seeds
"""

import argparse
import sys
from collections import defaultdict

from common import SHARED, agreement, command_line, references, row, run

sys.path.insert(0, str(SHARED / "tools"))
import agree


def seeds(options: argparse.Namespace) -> list[str]:
    return options.seeds.split(",")


def agreements(options: argparse.Namespace) -> None:
    for seed in seeds(options):
        for path in references(options):
            summary = run(path, options.keep / f"{path.stem}-{seed}", "--seed", seed, *options.flags)
            row(path.stem, seed, summary["verdict"], agreement(path, summary), f"{summary['cpu']:.0f} CPU s")


def approximate(options: argparse.Namespace) -> None:
    for path in references(options):
        flags = "--no-refine", "--seed", seeds(options)[0], *options.flags
        flags += ("--steps", options.steps) * (options.steps > 0)
        summary = run(path, options.keep / f"{path.stem}-approximate", *flags)
        row(path.stem, agreement(path, summary), f"{summary['cpu']:.0f} CPU s")


def frequencies(trees: list) -> dict[int, float]:
    found, total = defaultdict(float), sum(weight for weight, _ in trees)
    for weight, clades in trees:
        for clade in clades:
            found[clade] += weight / total
    return found


def peaks(options: argparse.Namespace) -> None:
    truth = frequencies(agree.read_trees(SHARED / "data/DS1.trprobs")[1])
    for seed in seeds(options):
        summary = run(SHARED / "data/DS1.nex", options.keep / f"DS1-{seed}", "--seed", seed, *options.flags)
        trees = agree.read_trees(next(path for path in summary["trees"] if path.suffix == ".trees"))[1]
        found, sizes = frequencies(trees), agree.clade_frequencies(trees)
        gaps, within = [], True
        for split in truth.keys() | found.keys():
            p, size = truth[split], sizes.get(f"{split:x}", (0, len(trees)))[1]
            gaps.append(abs(found[split] - p))
            within &= gaps[-1] <= 0.02 + 3 * max(p * (1 - p) / size, 0) ** 0.5
        row("DS1", seed, summary["verdict"], f"worst split gap {max(gaps):.3f}", "within" if within else "OUTSIDE")
    for path in (path for path in references(options) if "skyride" in path.name):
        supports = []
        for seed in seeds(options)[:2]:
            flags = "--settle-clades", "--max-time", 1800, "--seed", seed, *options.flags
            summary = run(path, options.keep / f"{path.stem}-settled-{seed}", *flags)
            supports.append(frequencies(agree.read_trees(summary["trees"][0])[1]))
            row(path.stem, seed, summary["verdict"], f"{summary['wall']:.0f} s", f"{summary['cpu']:.0f} CPU s")
        one, other = supports
        row("largest difference in a clade's support", max(abs(one[clade] - other[clade]) for clade in {*one, *other}))


if __name__ == "__main__":
    parts = {"agreement": agreements, "approximate": approximate, "peaks": peaks}
    chosen = command_line(__doc__, *parts, seeds="1,2,3", steps=0)
    for part in chosen.parts:
        parts[part](chosen)
