"""Transition matrices in TensorFlow, by uniformisation and squaring.

No eigenvectors are used, so the gradient is right at repeated eigenvalues and a frequency may be 0. No term is
negative, so the smallest probabilities keep their relative precision.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

TERMS = 16  # of the Poisson series; at a mean of 1/2 or less, the rest sum to under 1e-18
MOST_JUMPS = 2.0**26  # each squaring doubles the rounding error, and such a branch is saturated


def transition_matrices(exchangeabilities: tf.Tensor, frequencies: tf.Tensor, lengths: tf.Tensor) -> tf.Tensor:
    """exp(Q t) as [K, P, T, S, S], from [K, P, S, S], [K, P, S] and the lengths t [K, P, T]."""
    size = frequencies.shape[-1]
    flows = exchangeabilities * frequencies[..., None, :]
    leaving = tf.reduce_sum(flows, -1, keepdims=True)
    # exp(Q t) = sum over k of Poisson(k; m t) (I + Q / m)^k, whatever the rate m, which therefore has no gradient.
    pace = tf.stop_gradient(tf.maximum(tf.reduce_max(leaving, -2, keepdims=True), 1e-100))
    jump = (flows + (pace - leaving) * np.eye(size)) / pace
    powers, leap = tf.zeros_like(jump)[:, :, None] + np.eye(size), jump[:, :, None]
    while powers.shape[2] < TERMS:
        powers, leap = tf.concat([powers, powers @ leap], 2), leap @ leap

    jumps = tf.minimum(lengths * pace[..., 0], MOST_JUMPS)
    halvings = tf.stop_gradient(tf.math.ceil(tf.math.log(tf.maximum(2 * jumps, 1.0)) / math.log(2)))
    mean = (jumps / 2.0**halvings)[..., None]
    series = tf.concat([tf.ones_like(mean), mean ** np.arange(1.0, TERMS)], -1)
    poisson = series * tf.exp(-mean) / np.array([math.factorial(k) for k in range(TERMS)], float)
    short = poisson @ tf.reshape(powers, [*powers.shape[:3], size * size])
    return _square(tf.reshape(short, [*lengths.shape, size, size]), halvings[..., None, None])


def _square(matrices: tf.Tensor, times: tf.Tensor) -> tf.Tensor:
    """Square each matrix its own number of times."""

    def repeat(step: Callable[..., list[tf.Tensor]], *start: tf.Tensor) -> list[tf.Tensor]:
        def body(done: tf.Tensor, *arrays: tf.Tensor) -> list[tf.Tensor]:
            return [done + 1, *(tf.where(done < times, *pair) for pair in zip(step(*arrays), arrays, strict=True))]

        most = tf.minimum(tf.reduce_max(times), math.log2(2 * MOST_JUMPS))
        return tf.while_loop(lambda done, *_: done < most, body, [tf.zeros([], tf.float64), *start])[1:]

    @tf.custom_gradient
    def square(first: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            # Powers of one matrix commute, so the chain rule can run forwards too, and nothing need be stored.
            return repeat(lambda p, g: [p @ p, p @ g + g @ p], tf.linalg.matrix_transpose(first), upstream)[1]

        return repeat(lambda p: [p @ p], tf.stop_gradient(first))[0], gradient

    return square(matrices)
