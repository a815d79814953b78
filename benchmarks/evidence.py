"""Our marginal likelihood beside the peers', on the simulated examples. A peer's error comes from its repeats.

mrbayes  examples/mrbayes.nex, by `ss`
beast    examples/beast1.xml, by generalised stepping stones
"""

import math
import re
import subprocess
from pathlib import Path

import numpy as np
from common import command_line, row, run

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
FITTED = 'fileName="beast1.log" burnin="30000"'
REFERENCES = "".join(
    f'<logTransformedNormalReferencePrior {FITTED} parameterColumn="{name}"><parameter idref="{name}"/>'
    "</logTransformedNormalReferencePrior>"
    for name in ("popSize", "clock.rate", "kappa")
)
STONES = f"""
<constantSize id="working" units="years">
  <populationSize><parameter value="15.0"/></populationSize>
</constantSize>
<coalescentLikelihood id="workingCoalescent">
  <model><constantSize idref="working"/></model><populationTree><treeModel idref="tree"/></populationTree>
</coalescentLikelihood>
<marginalLikelihoodEstimator chainLength="30000" pathSteps="50" pathScheme="betaquantile" alpha="0.3">
  <samplers><mcmc idref="mcmc"/></samplers>
  <pathLikelihood id="path">
    <source><joint idref="joint"/></source>
    <destination><workingPrior>
      {REFERENCES}
      <dirichletPrior alpha="1.0" sumsTo="1.0"><parameter idref="frequencies"/></dirichletPrior>
      <coalescentLikelihood idref="workingCoalescent"/>
    </workingPrior></destination>
  </pathLikelihood>
  <log logEvery="100" fileName="stones.log"><pathLikelihood idref="path"/></log>
</marginalLikelihoodEstimator>
<generalizedSteppingStoneSamplingAnalysis fileName="stones.log">
  <sourceColumn name="path.source"/><destinationColumn name="path.destination"/><thetaColumn name="path.theta"/>
</generalizedSteppingStoneSamplingAnalysis>
</beast>"""


def _output(folder: Path, *command: object) -> str:
    words = list(map(str, command))
    return subprocess.run(words, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True).stdout


def mrbayes(folder: Path, seed: int) -> float:
    stones = "ss ngen=400000 samplefreq=50 nsteps=40 nruns=1 nchains=1 printfreq=1000000 filename=stones; end;"
    text = re.sub(
        r"(?s)mcmc ngen.*", f"set seed={seed} swapseed={seed}; {stones}", (EXAMPLES / "mrbayes.nex").read_text()
    )
    (folder / "stones.nex").write_text(text)
    return float(re.findall(r"Marginal likelihood \(ln\)\s+-+\s+1\s+(\S+)", _output(folder, "mb", "stones.nex"))[-1])


def beast(folder: Path, seed: int) -> float:
    text = (EXAMPLES / "beast1.xml").read_text().replace('chainLength="1000000"', 'chainLength="300000"')
    (folder / "stones.xml").write_text(text.replace("</beast>", STONES))
    said = _output(folder, "beast-mcmc", "-seed", seed, "-overwrite", "-beagle_SSE", "stones.xml")
    return float(re.findall(r"log marginal likelihood.*= (\S+)", said)[-1])


if __name__ == "__main__":
    chosen, passed = command_line(__doc__, "mrbayes", "beast", repeats=5), True
    for part in chosen.parts:
        example = EXAMPLES / {"mrbayes": "mrbayes.nex", "beast": "beast1.xml"}[part]
        summary = run(example, chosen.keep / part, "--seed", 1, *chosen.flags)
        ours, error = summary["log_marginal_likelihood"], summary["log_marginal_likelihood_sd"]
        theirs = np.array([globals()[part](chosen.keep / part, seed + 1) for seed in range(chosen.repeats)])
        their_error = theirs.std(ddof=1) / math.sqrt(len(theirs))
        apart = abs(ours - theirs.mean()) / math.hypot(error, their_error)
        row(example.name, f"{ours:.2f} ({error:.2f})", f"{theirs.mean():.2f} ({their_error:.2f})", apart)
        passed &= apart <= 3
    raise SystemExit(not passed)
