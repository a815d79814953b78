"""Give the clock rate your own TFP prior, run the analysis, and write its logs as halfnormal.beast1.*."""

from pathlib import Path

import numpy as np
import tensorflow_probability as tfp

import phylovi_tf

analysis = phylovi_tf.read(Path(__file__).with_name("beast1.xml"))
analysis = phylovi_tf.replace_prior(analysis, "clock.rate", tfp.distributions.HalfNormal(scale=np.float64(0.001)))
print(phylovi_tf.describe(analysis))

posterior = phylovi_tf.run(analysis, seed=1)
print(f"Verdict: {posterior.verdict}. Mean clock rate: {posterior.columns()['clock.rate'].mean():.5f}")
print("Wrote", *posterior.write("halfnormal.", overwrite=True))
