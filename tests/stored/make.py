"""Keep a fit, checkpoint and summary of the current format version: `python tests/stored/make.py`.

They come from a run on five of the simulated example sequences, cut short so that its checkpoint is small. A released
version's folder is never changed.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from phylovi_tf.formats.stored import FORMAT

HERE = Path(__file__).resolve().parent
FLAGS = "--seed 1 --max-time 0.001"

if __name__ == "__main__":
    kept = HERE / f"v{FORMAT}"
    kept.mkdir(exist_ok=True)
    example = (HERE.parents[1] / "examples" / "beast1.xml").read_text()
    (kept / "tiny.xml").write_text(re.sub(r".*virus(0[6-9]|10).*\n", "", example))
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "phylovi_tf", "run", kept / "tiny.xml", *FLAGS.split()]
        subprocess.run(command, cwd=scratch, check=True)
        for path in Path(scratch).glob("tiny.phylovi.*"):
            shutil.copy(path, kept)
