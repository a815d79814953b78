"""Scouts: copies of the chains that are heated and cooled again, to find the peaks that the chains have not.

Their draws are never part of the sample. They only teach the guide, and the chains accept or refuse what it proposes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from phylovi_tf import analysis as a
from phylovi_tf.compiled.randoms import stream
from phylovi_tf.mcmc import sweeps as s
from phylovi_tf.mcmc.sampler import Sampler, Walkers
from phylovi_tf.mcmc.schedule import Move, without

HEATS = 0.55, 0.3, 0.7, 0.4  # powers of the likelihood, taken in turn
STAGES = 10  # in a trip, each of the same number of sweeps


def trip_sweeps(sampler: Sampler) -> int:
    return STAGES * sampler.sweeps_in(0.3, 1, 5)


def scout(sampler: Sampler, walkers: Walkers, moves: Sequence[Move], seed: int, trip: int) -> a.States:
    """States on the peaks at which one trip from each walker ends."""
    chains, sweeps, heat = np.arange(len(walkers.rngs)), trip_sweeps(sampler) // STAGES, HEATS[trip % len(HEATS)]
    rngs = np.stack([stream(seed, 13, trip, i) for i in range(len(chains))])
    scouts = Walkers(walkers.states.take(chains), rngs, walkers.tuning.copy())
    moves = without(moves, s.JUMP, s.HAMILTONIAN, s.REGROW)  # these would lead back to what is known
    for exponent in (1.0, 1.0, 0.7, 0.45, 0.2, 0.0, 0.0):
        sampler.run(scouts, moves, 1, sweeps, heat**exponent, adapt=False)
    return sampler.run(scouts, moves, 3 * sweeps, 1, adapt=False).pooled()
