"""Special functions for compiled code. SciPy's cannot be called from a function that is cached on disk."""

from __future__ import annotations

import math

from phylovi_tf.compiled.kernels import inlined, inner

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@inlined
def normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * 0.7071067811865476)


@inlined
def softplus(z: float) -> float:
    return max(z, 0.0) + math.log1p(math.exp(-abs(z)))


@inner
def log_gamma_cdf(shape: float, log_x: float) -> float:
    """ln P(shape, x): by its series below the mean, and the complement's continued fraction above it."""
    x = math.exp(log_x)
    front = shape * log_x - x - math.lgamma(shape)
    if x < shape + 1.0:
        term = series = 1.0 / shape
        for k in range(1, 100_000):
            term *= x / (shape + k)
            series += term
            if term < series * 1e-16:
                break
        return front + math.log(series)
    b = x + 1.0 - shape
    c, d = 1e300, 1.0 / b
    fraction = d
    for k in range(1, 100_000):
        a, b = k * (shape - k), b + 2.0
        d, c = 1.0 / (a * d + b), b + a / c
        fraction *= d * c
        if abs(d * c - 1.0) < 1e-15:
            break
    return math.log1p(-math.exp(front) * fraction)


@inner
def log_gamma_quantile(shape: float, log_p: float) -> float:
    """ln x where ln P(shape, x) = log_p. In logs, since x underflows for small shapes.

    ln P is concave in ln x, so Newton's method converges from any start.
    """
    log_x = (log_p + math.lgamma(shape + 1.0)) / shape if shape < 1.0 else math.log(shape)
    for _ in range(200):
        reached = log_gamma_cdf(shape, log_x)
        step = (log_p - reached) * math.exp(reached - shape * log_x + math.exp(log_x) + math.lgamma(shape))
        log_x += min(step, 2.0)
        if not abs(step) > 1e-9 * max(1.0, abs(log_x)):
            break
    return log_x
