"""The paper's two estimators of the topology's gradient: sum_k signal_k * d ln q(topology_k)."""

from __future__ import annotations

import tensorflow as tf


def vimco(log_weights: tf.Tensor) -> tf.Tensor:
    """Unbiased for the K-sample bound (Mnih and Rezende 2016). The particles are on the last axis.

    Each particle's baseline is the bound with its log weight replaced by the mean of the others'.
    """
    count = log_weights.shape[-1]
    total = tf.reduce_logsumexp(log_weights, axis=-1, keepdims=True)
    others = (tf.reduce_sum(log_weights, axis=-1, keepdims=True) - log_weights) / (count - 1)
    swapped = tf.where(tf.eye(count, dtype=tf.bool), others[..., None], log_weights[..., None, :])
    return total - tf.reduce_logsumexp(swapped, axis=-1) - tf.exp(log_weights - total)


def rws(log_weights: tf.Tensor) -> tf.Tensor:
    """Reweighted wake-sleep, which minimises the KL divergence from the posterior. 1 / K is a baseline."""
    return tf.nn.softmax(log_weights) - 1 / log_weights.shape[-1]


SIGNALS = {"vimco": vimco, "rws": rws}
