"""The log likelihood as a differentiable TensorFlow function, on either back end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from threading import Lock
from typing import Any, Literal

import numpy as np
import tensorflow as tf

from phylovi_tf.analysis import Partition
from phylovi_tf.likelihood.inputs import LikelihoodInputs
from phylovi_tf.likelihood.xla import XlaLikelihood

Backend = Literal["numba", "xla"]
ValueAndGradient = Callable[[tf.Tensor, LikelihoodInputs], tuple[tf.Tensor, Sequence[tf.Tensor]]]


def log_likelihood(
    partitions: Sequence[Partition], parent: Any, inputs: LikelihoodInputs, backend: Backend = "numba"
) -> tf.Tensor:
    """[K]: the log likelihood on the trees `parent` [K, 2n - 1], differentiable once in the inputs.

    The Numba back end can be called within `tf.function`, but not within a function that XLA compiles.
    """
    value_and_gradient = _engine(tuple(partitions), backend)
    parent = tf.cast(parent, tf.int32)

    @tf.custom_gradient
    def evaluate(*tensors: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        value, slopes = value_and_gradient(parent, LikelihoodInputs(*map(tf.stop_gradient, tensors)))

        def gradient(upstream: tf.Tensor) -> list[tf.Tensor]:
            return [slope * tf.reshape(upstream, [-1] + [1] * (slope.shape.rank - 1)) for slope in slopes]

        return value, gradient

    return evaluate(*(tf.convert_to_tensor(x, tf.float64) for x in inputs))


@lru_cache(maxsize=4)
def _engine(partitions: tuple[Partition, ...], backend: Backend) -> ValueAndGradient:
    if backend == "xla":
        return XlaLikelihood(partitions).value_and_gradient
    if backend != "numba":
        raise ValueError(f"The back end must be 'numba' or 'xla', not {backend!r}.")
    from phylovi_tf.likelihood.batch import NumbaLikelihood

    kernel, lock = NumbaLikelihood(partitions), Lock()

    def on_arrays(parent: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        with lock:  # TensorFlow may run two calls at once, and the kernel has one workspace
            value, gradient = kernel.value_and_gradient(parent, LikelihoodInputs(*arrays))
            return [np.array(x, np.float64) for x in (value, *gradient)]

    def on_tensors(parent: tf.Tensor, inputs: LikelihoodInputs) -> tuple[tf.Tensor, Sequence[tf.Tensor]]:
        results = tf.numpy_function(on_arrays, [parent, *inputs], [tf.float64] * (1 + len(inputs)), stateful=False)
        value, *slopes = map(tf.ensure_shape, results, [parent.shape[:1], *(x.shape for x in inputs)])
        return value, slopes

    return on_tensors
