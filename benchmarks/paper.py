"""Zhang and Matsen's experiments, with `run --no-refine` and our own support.

tables       the marginal likelihoods of DS1-DS8 and flu25-flu100, and the KL divergence from the ground truth
comparisons  VIMCO against RWS, K = 10 against 20, and split against PSP, on DS1 after 10,000 steps
viruses      the dengue and HCV analyses, judged against BEAST
"""

import argparse
import itertools
import json
import math
import re
from pathlib import Path

import numpy as np
from common import SHARED, agreement, command_line, matching, phylovi, row, run

# The paper's VIMCO with K = 10 and PSP: the mean and s.d. of 100 estimates from 1,000 draws.
PAPER = {
    "DS1": (-7108.41, 0.17), "DS2": (-26367.73, 0.09), "DS3": (-33735.12, 0.13), "DS4": (-13329.96, 0.24),
    "DS5": (-8214.67, 0.44), "DS6": (-6724.45, 0.43), "DS7": (-37332.05, 0.33), "DS8": (-8650.66, 0.56),
    "flu25": (-13378.38, 0.06), "flu50": (-18615.40, 0.16), "flu75": (-23681.85, 0.27), "flu100": (-28556.96, 0.36),
}  # fmt: skip


def divergence(fit: Path, truth: Path) -> float | str:
    """KL(truth || fit), with the least probability 2.2e-16."""
    if not truth.exists():
        return ""
    p = np.array(re.findall(r"\[&W ([^\]]+)\]", truth.read_text()), float)
    log_q = np.array([line.split("\t")[1] for line in phylovi("topologies", fit, truth).splitlines()[1:]], float)
    p, log_q = p[p > 0] / p.sum(), np.maximum(log_q[p > 0], math.log(2.2e-16))
    return f"{p @ (np.log(p) - log_q):.4f}"


def fitted(path: Path, name: str, options: argparse.Namespace, *flags: object) -> tuple[dict, dict]:
    summary = run(path, options.keep / name, "--no-refine", "--seed", options.seed, *options.flags, *flags)
    estimate = phylovi("evidence", summary["fit"], "--draws", 1000, "--repeats", 100, "--seed", 1)
    return summary, json.loads(estimate)


def tables(options: argparse.Namespace) -> None:
    row("data", "ELBO", "marginal likelihood (s.d.)", "the paper's", "within the bar", "KL", "seconds")
    for path in matching((SHARED / f"data/{name}.nex" for name in PAPER), options):
        (summary, found), (mean, sd) = fitted(path, path.stem, options), PAPER[path.stem]
        within = -0.25 <= found["mean"] - mean <= 0.6 and found["sd"] <= 1.3 * sd + 0.02
        ours, kl = f"{found['mean']:.2f} ({found['sd']:.2f})", divergence(summary["fit"], path.with_suffix(".trprobs"))
        row(
            path.stem,
            found["elbo"],
            ours,
            f"{mean:.2f} ({sd:.2f})",
            "yes" if within else "NO",
            kl,
            round(summary["wall"]),
        )


def comparisons(options: argparse.Namespace) -> None:
    row("branch lengths", "objective", "K", "ELBO", "marginal likelihood (s.d.)", "KL")
    for family, objective, particles in itertools.product(("split", "psp"), ("vimco", "rws"), (10, 20)):
        flags = "--family", family, "--objective", objective, "--particles", particles, "--steps", 10_000
        summary, found = fitted(SHARED / "data/DS1.nex", f"DS1-{family}-{objective}-{particles}", options, *flags)
        kl = divergence(summary["fit"], SHARED / "data/DS1.trprobs")
        row(family, objective, particles, found["elbo"], f"{found['mean']:.2f} ({found['sd']:.2f})", kl)


def viruses(options: argparse.Namespace) -> None:
    row("analysis", "family", "ELBO", "marginal likelihood (s.d.)", "against BEAST")
    names = "denv4-jc-constant", "hcv-jc-constant", "hcv-jc-skyride"
    for path in matching((SHARED / f"reference/{name}.xml" for name in names), options):
        summary, found = fitted(path, f"{path.stem}-psp", options, "--family", "psp")
        estimate = "improper prior" if found["mean"] is None else f"{found['mean']:.2f} ({found['sd']:.2f})"
        row(path.stem, "psp", found["elbo"], estimate, agreement(path, summary))


if __name__ == "__main__":
    chosen = command_line(__doc__, "tables", "comparisons", "viruses", seed=1)
    for part in chosen.parts:
        globals()[part](chosen)
