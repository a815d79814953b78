"""Training steps, through tfp.vi and tfp.math.minimize.

Numba kernels cannot run inside XLA, so a step alternates: draw the topologies (Numba), turn noise into branch
lengths and models (XLA), prune (Numba or XLA), take the bound and its gradient with the likelihood replaced by its
tangent (XLA), pull the topologies' signals back to the logits (Numba), and update (XLA).

Numba prunes one batch while TensorFlow finishes the one before and starts the next. Each gradient is so applied one
step late, however many threads there are.

TensorFlow spends as long on each array that Python returns to it as on a small XLA program. So a kernel's results come
as one vector, which is taken apart within XLA.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from phylovi_tf import analysis as a
from phylovi_tf.compiled.randoms import stream
from phylovi_tf.density.tables import Model
from phylovi_tf.likelihood.batch import NumbaLikelihood
from phylovi_tf.likelihood.inputs import LikelihoodInputs
from phylovi_tf.likelihood.xla import XlaLikelihood
from phylovi_tf.model.heights import NodeHeights
from phylovi_tf.model.parameters import Parameters
from phylovi_tf.model.posterior import Posterior
from phylovi_tf.runs import Arrays, Settings
from phylovi_tf.variational.approximation import collapsed_precisions, fixed_times, new_family
from phylovi_tf.variational.objectives import SIGNALS
from phylovi_tf.variational.packing import Packing
from phylovi_tf.variational.particles import draw_particles
from phylovi_tf.variational.subsplits import pull_back
from phylovi_tf.variational.support import set_logits
from phylovi_tf.variational.surrogate import Flow, Numbers, Particles
from phylovi_tf.variational.topologies import call_kernel

DECAYS = 0.9, 0.999  # Adam's
MANY_SITES = 100_000  # with more, as from constant-site counts, single precision would blur the weights
FEW_CELLS = 60_000  # taxa x patterns x categories: below this, TensorFlow's share of a step needs a thread to itself


class Batch(NamedTuple):
    """What is drawn for K particles before TensorFlow's part."""

    parent: tf.Tensor
    indices: tf.Tensor  # [K, local, (three rows, two links)]
    noise: tf.Tensor  # [K, globals + locals]
    given: tf.Tensor  # [K, (ln q of what is discrete, n - 1 oldest tips' heights, the parameters with group sizes set)]


def compiled(function: Callable) -> Callable:
    return tf.function(function, jit_compile=True, autograph=False)


def _joined(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate([array.ravel() for array in arrays], dtype=float)


def _parted(joined: tf.Tensor, shapes: Sequence[Sequence[int]]) -> list[tf.Tensor]:
    return list(map(tf.reshape, tf.split(joined, [math.prod(shape) for shape in shapes]), shapes))


class Adam:
    """With a step size for each number, in one compiled update. A step whose gradient is not finite is skipped."""

    def __init__(self, theta: tf.Variable, scales: np.ndarray) -> None:
        self._theta, self._scales = theta, tf.Variable(scales)
        self.moments = [tf.Variable(tf.zeros_like(theta)) for _ in DECAYS]
        self.steps, self.rate = tf.Variable(0.0, dtype=tf.float64), tf.Variable(0.0, dtype=tf.float64)
        self._update = compiled(self._apply)

    def _apply(self, gradient: tf.Tensor) -> tf.Tensor:
        gradient = tf.where(tf.abs(gradient) < 1e100, gradient, tf.zeros_like(gradient))
        steps = self.steps.assign_add(1.0)
        first, second = (
            moment.assign(decay * moment + (1 - decay) * value)
            for moment, decay, value in zip(self.moments, DECAYS, (gradient, gradient * gradient), strict=True)
        )
        rate = self.rate * tf.sqrt(1 - DECAYS[1] ** steps) / (1 - DECAYS[0] ** steps)
        self._theta.assign_sub(rate * self._scales * first / (tf.sqrt(second) + 1e-4))
        return steps

    def apply_gradients(self, pairs: Any) -> tf.Tensor:
        ((gradient, _),) = pairs
        return self._update(gradient)


class Trainer:
    def __init__(self, analysis: a.Analysis, model: Model, arrays: Arrays, settings: Settings) -> None:
        with contextlib.suppress(RuntimeError):  # too late, if TensorFlow has run already
            tf.config.threading.set_intra_op_parallelism_threads(1)
            tf.config.threading.set_inter_op_parallelism_threads(1)
        self._analysis, self._model, self._settings = analysis, model, settings
        self._family, self.packing = new_family(analysis, model, arrays), Packing(arrays, analysis.rooted)
        self._posterior, self._parameters = Posterior(analysis), Parameters(analysis)
        self._rng, self._used = stream(settings.seed, 2), (np.zeros((0, 0), np.int32), np.zeros((0, 0)))
        count, size = settings.particles, len(self._family.locals)
        self._shapes = (  # of a Batch
            (count, 2 * model.tips - 1),
            (count, size, 5),
            (count, len(self._family.gaussian) + size),
            (count, model.tips + len(model.lower)),
        )
        self._theta = tf.Variable(self.packing.start)
        self._adam, self._power = Adam(self._theta, self.packing.scales), tf.Variable(1.0, dtype=tf.float64)
        self._pending, self._differentiate = list[Any](), self._differentiate_in_xla
        if analysis.partitions and settings.backend == "xla":
            self._xla = XlaLikelihood(analysis.partitions)
        elif analysis.partitions:
            self._differentiate = self._differentiate_with_numba
            cells = sum(p.patterns.masks.size * p.site_rates.categories for p in analysis.partitions)
            threads = max(min(settings.threads - (cells < FEW_CELLS), settings.particles), 1)
            single = sum(p.patterns.weights.sum() for p in analysis.partitions) < MANY_SITES
            self._kernel = NumbaLikelihood(analysis.partitions, threads, single, skip_fixed=True)
            self._background = ThreadPoolExecutor(1, "phylovi") if settings.threads > 1 else None
        self._inputs = compiled(self._likelihood_inputs)
        self._minimize = tf.function(
            lambda steps: tfp.math.minimize(self._loss, steps, self._adam, trainable_variables=[self._theta]),
            autograph=False,
        )

    def train(self, steps: int, rate: float, power: float) -> np.ndarray:
        """Return each step's K-sample bound. `power` anneals the likelihood."""
        self._adam.rate.assign(rate)
        self._power.assign(power)
        self._pending.clear()  # so that the variables are the whole state
        return -self._minimize(tf.constant(steps)).numpy()

    @property
    def traces(self) -> int:
        return self._minimize.experimental_get_tracing_count()

    def _variables(self) -> dict[str, tf.Variable]:
        return {
            "theta": self._theta,
            "first": self._adam.moments[0],
            "second": self._adam.moments[1],
            "steps": self._adam.steps,
        }

    def state(self) -> Arrays:
        return {name: np.array(variable.numpy()) for name, variable in self._variables().items()} | {
            "rng": self._rng.copy()
        }

    def restore(self, state: Arrays) -> None:
        for name, variable in self._variables().items():
            variable.assign(state[name])
        self._rng[:] = state["rng"]

    def _draw(self, logits: np.ndarray) -> np.ndarray:
        set_logits(self._family.network, logits)
        *batch, entries, usage = draw_particles(self._family, self._model, self._rng, self._settings.particles)
        self._parent, self._used = batch[0], (entries, usage)
        return _joined(*batch)

    def _batch(self, drawn: tf.Tensor) -> Batch:
        parent, indices, noise, given = _parted(drawn, self._shapes)
        return Batch(tf.cast(parent, tf.int32), tf.cast(indices, tf.int32), noise, given)

    def _differentiate_in_xla(self, theta: tf.Tensor, drawn: tf.Tensor, power: tf.Tensor) -> tuple[tf.Tensor, ...]:
        pruned: Any = ()
        if self._analysis.partitions:
            pruned = self._xla.value_and_gradient(self._batch(drawn).parent, self._inputs(theta, drawn))
        return compiled(self._bound_and_gradient)(theta, drawn, pruned, power)

    def _exchange(self, theta: np.ndarray, drawn: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
        """Start on this batch. Return the one before, after the numbers that it was made from, and its likelihood."""
        copies = LikelihoodInputs(*map(np.array, inputs))  # TensorFlow may use their memory again
        job = partial(self._kernel.value_and_gradient, self._parent, copies)
        answer = self._background.submit(job).result if self._background else cache(job)
        self._pending.append((_joined(theta, drawn), self._used, answer))
        earlier, self._used, answer = self._pending.pop(0) if len(self._pending) > 1 else self._pending[0]
        value, slopes = answer()
        return _joined(earlier, value, *slopes)

    def _differentiate_with_numba(self, theta: tf.Tensor, drawn: tf.Tensor, power: tf.Tensor) -> tuple[tf.Tensor, ...]:
        inputs = self._inputs(theta, drawn)
        shapes = [theta.shape, drawn.shape, [self._settings.particles], *(x.shape for x in inputs)]

        @compiled
        def of_earlier(joined: tf.Tensor, power: tf.Tensor) -> tuple[tf.Tensor, ...]:
            theta, drawn, value, *slopes = _parted(joined, shapes)
            return self._bound_and_gradient(theta, drawn, (value, slopes), power)

        size = sum(map(math.prod, shapes))
        return of_earlier(*call_kernel(self._exchange, [theta, drawn, *inputs], (tf.float64, [size])), power)

    def _flow(self, numbers: Numbers, batch: Batch) -> Flow:
        linked = self.packing.rich and self._analysis.rooted and self._family.tree_locals
        return Flow(numbers, batch.indices[..., 3:] if linked else None, self._family.tree_locals)

    def _numbers(self, theta: tf.Tensor, batch: Batch) -> Numbers:
        parts, packing = self.packing.split(theta, tf.reshape), self.packing
        rows = tf.gather(parts["base"], batch.indices[..., 0])
        extra = tf.reduce_sum(tf.gather(parts["extra"], batch.indices[..., 1:3]), axis=2)
        rows += tf.pad(extra, [[0, 0], [0, 0], [0, rows.shape[2] - 2]])
        mean, tril = packing.globals(parts, tf.exp, tf.matmul)
        return Numbers(mean, tril, parts["mixing"], rows)

    def _states(self, values: tf.Tensor, batch: Batch) -> tuple[a.States, tf.Tensor]:
        """The particles, and the log Jacobian of their coordinates. Collapsed precisions are left at 1."""
        analysis, model, family, count = self._analysis, self._model, self._family, values.shape[0]
        tips = model.tips
        own, tree, scores = tf.split(values, [len(family.gaussian), family.tree_locals, -1], axis=1)
        places = np.full(model.coordinates, len(family.gaussian))
        places[family.gaussian] = np.arange(len(family.gaussian))
        groups = tf.gather(batch.given, tips + model.compositions.values, axis=1) if analysis.compositions else None
        parameters, log_det = self._parameters.forward_and_log_det(
            tf.gather(tf.pad(own, [[0, 0], [0, 1]]), places, axis=1), groups
        )
        if not family.tree_locals:
            times = tf.constant(np.tile(fixed_times(analysis), (count, 1)))
            if len(model.sampled_tips):
                times = tf.concat([self._posterior.tip_heights(parameters), times[:, tips:]], axis=1)
        elif analysis.rooted:
            tip_heights = self._posterior.tip_heights(parameters)
            bounds = None if len(model.sampled_tips) else batch.given[:, 1:tips]
            heights, tree_log_det = NodeHeights(batch.parent, tip_heights, bounds).forward_and_log_det(tree)
            times, log_det = tf.concat([tip_heights, heights], axis=1), log_det + tree_log_det
        else:
            times, log_det = tf.pad(tf.exp(tree), [[0, 0], [0, 2]]), log_det + tf.reduce_sum(tree, axis=1)
        return a.States(
            parameters, batch.parent, times, tf.reshape(scores, [count, model.relaxed, 2 * tips - 2])
        ), log_det

    def _likelihood_inputs(self, theta: tf.Tensor, drawn: tf.Tensor) -> LikelihoodInputs:
        batch = self._batch(drawn)
        values, _ = self._flow(self._numbers(theta, batch), batch).forward_and_log_det(batch.noise)
        return self._posterior.likelihood_inputs(self._states(values, batch)[0], soft=True)

    def _log_joint(self, values: tf.Tensor, batch: Batch, pruned: Any, power: tf.Tensor) -> tf.Tensor:
        states, result = self._states(values, batch)
        result += self._posterior.log_prior(states, soft=True) - batch.given[:, 0]
        for term, shape, rate in collapsed_precisions(self._analysis):
            # Dividing by the precision's conditional density, at any value of it, integrates it out.
            shape += (len(term.field) - 1) / 2
            posterior_rate = rate + self._posterior.gmrf_sum_of_squares(term, states, soft=True) / 2
            result -= shape * tf.math.log(posterior_rate) - posterior_rate - math.lgamma(shape)
        if pruned:
            likelihood, slopes = pruned
            for x, slope in zip(self._posterior.likelihood_inputs(states, soft=True), slopes, strict=True):
                likelihood += tf.reduce_sum(slope * (x - tf.stop_gradient(x)), axis=range(1, x.shape.rank))
            result += power * likelihood
        return result

    def _bound_and_gradient(
        self, theta: tf.Tensor, drawn: tf.Tensor, pruned: Any, power: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        """Minus the bound, its gradient by all but the logits, and the topologies' signals."""
        batch, joints = self._batch(drawn), []

        def target(values: tf.Tensor) -> tf.Tensor:
            joints.append(self._log_joint(values, batch, pruned, power))
            return joints[-1]

        with tf.GradientTape() as tape:
            tape.watch(theta)
            numbers = self._numbers(theta, batch)
            particles = Particles(self._flow(numbers, batch), batch.noise)
            loss = tfp.vi.monte_carlo_variational_loss(
                target,
                particles,
                importance_sample_size=self._settings.particles,
                gradient_estimator=tfp.vi.GradientEstimators.DOUBLY_REPARAMETERIZED,
                stopped_surrogate_posterior=Particles(
                    self._flow(Numbers(*map(tf.stop_gradient, numbers)), batch), batch.noise
                ),
                seed=(0, 0),  # unused: the noise is given
            )
        gradient = tape.gradient(loss, theta, unconnected_gradients="zero")
        return loss, gradient, SIGNALS[self._settings.objective](joints[-1] - particles.last_log_prob)

    def _loss(self) -> tf.Tensor:
        family, size = self._family, self.packing.logits

        @tf.custom_gradient
        def loss(theta: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            logits, rest = tf.split(theta, [size, -1])
            (drawn,) = call_kernel(self._draw, [logits], (tf.float64, [sum(map(math.prod, self._shapes))]))
            value, gradient, signals = self._differentiate(rest, drawn, power)
            (by_logits,) = call_kernel(
                lambda s: pull_back(family.network, *self._used, -s), [signals], (tf.float64, [size])
            )
            return value, lambda upstream: tf.concat([by_logits, gradient], axis=0)

        power = self._power.read_value()
        return loss(self._theta.read_value())
