"""The subsplit Bayesian network as a TFP distribution. The work is done by the kernels of subsplits.py."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_probability import bijectors as tfb
from tensorflow_probability import distributions as tfd
from tensorflow_probability import random as tfp_random

from phylovi_tf.variational.subsplits import Network, grow_batch, pull_back, score_batch
from phylovi_tf.variational.support import noise_of, set_logits


def call_kernel(function: Callable[..., Any], arguments: list[Any], *specs: tuple[Any, Any]) -> list[tf.Tensor]:
    """`specs` are the results' dtypes and shapes."""
    results = tf.numpy_function(function, arguments, [dtype for dtype, _ in specs])
    results = results if isinstance(results, list | tuple) else [results]
    for result, (_, shape) in zip(results, specs, strict=True):
        result.set_shape(shape)
    return list(results)


class TopologySampler(tfb.Bijector):
    """Maps n - 1 uniform numbers to a topology's parent array [2n - 1], deterministically.

    Each topology has a box of noise whose volume is its probability (unrooted: one for each rooting). `inverse` gives
    the centre of that box, or NaN outside the support.
    """

    def __init__(self, network: Network, logits: Any, name: str = "topology_sampler") -> None:
        self._network, self._logits = network, logits
        super().__init__(forward_min_event_ndims=1, parameters={"name": name, "id": id(self)}, name=name)

    def _apply(self, function: Callable[..., np.ndarray], rows: tf.Tensor, dtype: Any, width: int) -> tf.Tensor:
        def run(logits: np.ndarray, flat: np.ndarray) -> np.ndarray:
            set_logits(self._network, logits)
            return function(self._network, np.array(flat))

        (flat,) = call_kernel(run, [self._logits, tf.reshape(rows, [-1, rows.shape[-1]])], (dtype, [None, width]))
        return tf.reshape(flat, tf.concat([tf.shape(rows)[:-1], [width]], 0))

    def _forward(self, noise: tf.Tensor) -> tf.Tensor:
        return self._apply(grow_batch, tf.cast(noise, tf.float64), tf.int32, 2 * noise.shape[-1] + 1)

    def _inverse(self, parent: tf.Tensor) -> tf.Tensor:
        return self._apply(noise_of, tf.cast(parent, tf.int32), tf.float64, parent.shape[-1] // 2)

    def _forward_dtype(self, dtype: Any, **_: Any) -> Any:
        return tf.int32

    def _inverse_dtype(self, dtype: Any, **_: Any) -> Any:
        return tf.float64


class SubsplitNetwork(tfd.Distribution):
    """A distribution over rooted or unrooted topologies, as parent arrays [2n - 1]; differentiable in `logits`."""

    def __init__(self, network: Network, logits: Any, name: str = "subsplit_network") -> None:
        self._network, self._logits, self.sampler = network, logits, TopologySampler(network, logits)
        super().__init__(tf.int32, tfd.NOT_REPARAMETERIZED, False, True, name=name)

    def _event_shape(self) -> tf.TensorShape:
        return tf.TensorShape(self._network.keys.shape)

    def _batch_shape(self) -> tf.TensorShape:
        return tf.TensorShape([])

    def _sample_n(self, n: Any, seed: Any = None) -> tf.Tensor:
        shape = [n, len(self._network.keys) // 2]
        return self.sampler.forward(
            tf.random.stateless_uniform(shape, tfp_random.sanitize_seed(seed), dtype=tf.float64)
        )

    def _log_prob(self, parent: tf.Tensor) -> tf.Tensor:
        network, flat = self._network, tf.reshape(parent, [-1, parent.shape[-1]])

        def value(logits: np.ndarray, trees: np.ndarray) -> tuple[np.ndarray, ...]:
            set_logits(network, logits)
            return score_batch(network, np.array(trees), math.inf)

        def slope(logits: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
            set_logits(network, logits)
            return pull_back(network, *map(np.array, arrays))

        @tf.custom_gradient
        def log_prob(logits: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            logs, *used = call_kernel(value, [logits, flat], (tf.float64, [None]), (tf.int32, None), (tf.float64, None))
            return logs, lambda weights: call_kernel(slope, [logits, *used, weights], (tf.float64, logits.shape))[0]

        return tf.reshape(log_prob(tf.convert_to_tensor(self._logits, tf.float64)), tf.shape(parent)[:-1])
