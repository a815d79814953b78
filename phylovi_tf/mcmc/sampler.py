"""Several chains, run in rounds on a team of threads. Their whole state is plain arrays, for checkpoints."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from phylovi_tf import analysis as a
from phylovi_tf.compiled.kernels import kernel
from phylovi_tf.compiled.threads import Team
from phylovi_tf.density.coordinates import unconstrain
from phylovi_tf.density.points import empty_states, plain
from phylovi_tf.density.tables import Model
from phylovi_tf.mcmc.chain import Chain, new_chain
from phylovi_tf.mcmc.parsimony import informative_sites, new_parsimony
from phylovi_tf.mcmc.schedule import Move, Plan, compile_schedule
from phylovi_tf.mcmc.sweeps import advance
from phylovi_tf.runs import Arrays
from phylovi_tf.variational.approximation import empty_arrays, new_family


CHAINS = 4  # whatever the threads, so that a seed gives the same draws everywhere


class Walkers(NamedTuple):
    """Where each chain is."""

    states: a.States
    rngs: np.ndarray  # uint64 [chain, 1]
    tuning: np.ndarray  # [chain, move, 3]


class Record(NamedTuple):
    """What the chains have visited. Arrays are [chain, row, ...]."""

    states: a.States
    logs: np.ndarray  # as `advance` writes them

    @property
    def rows(self) -> int:
        return self.logs.shape[1]

    @property
    def log_posterior(self) -> np.ndarray:
        return self.logs[..., 0] + self.logs[..., 2:].sum(axis=-1)

    def take(self, rows: slice | np.ndarray) -> Record:
        return Record(self.states.take(np.s_[:, rows]), self.logs[:, rows])

    def extended(self, more: Record) -> Record:
        states = a.States(*(np.concatenate(pair, axis=1) for pair in zip(self.states, more.states, strict=True)))
        return Record(states, np.concatenate([self.logs, more.logs], axis=1))

    def pooled(self) -> a.States:
        """The chains one after another."""
        count = self.logs.shape[0] * self.rows
        return a.States(*(array.reshape(count, *array.shape[2:]) for array in self.states))


def pack(walkers: Walkers, record: Record | None = None) -> Arrays:
    arrays = {f"now.{name}": array for name, array in walkers.states._asdict().items()}
    if record is not None:
        arrays |= {f"record.{name}": array for name, array in record.states._asdict().items()} | {"logs": record.logs}
    return arrays | {"rngs": walkers.rngs, "tuning": walkers.tuning}


def unpack_walkers(arrays: Arrays) -> Walkers:
    return Walkers(a.States(*(arrays[f"now.{name}"] for name in a.States._fields)), arrays["rngs"], arrays["tuning"])


def unpack_record(arrays: Arrays) -> Record:
    return Record(a.States(*(arrays[f"record.{name}"] for name in a.States._fields)), arrays["logs"])


@kernel
def _coordinates(model: Model, parameters: np.ndarray) -> np.ndarray:
    z = np.empty((len(parameters), model.coordinates))
    for row in range(len(z)):
        unconstrain(model, parameters[row], z[row])
    return z


class Sampler:
    def __init__(self, analysis: a.Analysis, model: Model, threads: int) -> None:
        self.analysis, self.model, self.plan, self._team = analysis, model, Plan(analysis, model), Team(threads)
        sites, blank = informative_sites(analysis.partitions, model.tips), empty_arrays(analysis, model)
        self._chains = [
            new_chain(model, new_family(analysis, model, blank), new_parsimony(sites)) for _ in range(threads)
        ]

    def use_fit(self, arrays: Arrays, penalty: float = np.inf) -> None:
        for chain in self._chains:
            chain.family, chain.penalty = new_family(self.analysis, self.model, arrays), penalty

    def shape_of(self, states: a.States) -> tuple[np.ndarray, np.ndarray]:
        """What `Plan.moves` learns from a sample: its coordinates, and the log of what RESCALE scales."""
        states, tips = plain(states), self.model.tips
        sizes = states.times
        if self.model.rooted:
            oldest = np.full(sizes.shape, -np.inf)
            np.maximum.at(oldest, (np.arange(len(sizes))[:, None], states.parent[:, :-1]), sizes[:, :-1])
            sizes = (sizes - oldest)[:, tips:]
        return _coordinates(self.model, states.parameters), np.log(sizes.sum(axis=1))

    def sweeps_in(self, seconds: float, least: int, most: int) -> int:
        """The sweeps that a chain makes in roughly this time, judged from the analysis' size and not by the clock."""
        return max(min(int(1e6 * seconds / self.plan.costs.sweep), most), least)

    def share(self, count: int, job: Callable[[Chain, int], object]) -> None:
        self._team.share(count, lambda member, item: job(self._chains[member], item))

    def run(
        self,
        walkers: Walkers,
        moves: Sequence[Move],
        rows: int,
        sweeps: int,
        power: float = 1.0,
        adapt: bool = True,
    ) -> Record:
        """Advance the walkers in place, by `sweeps` sweeps for each row. `power` tempers their likelihoods."""
        count, schedule = len(walkers.rngs), compile_schedule(moves)
        states = a.States(
            *(array.reshape(count, rows, *array.shape[1:]) for array in empty_states(self.model, count * rows))
        )
        record = Record(states, np.zeros((count, rows, 2 + len(self.analysis.partitions))))

        def job(chain: Chain, i: int) -> None:
            chain.rng[:], chain.power = walkers.rngs[i], power
            start = plain(walkers.states.take(np.s_[i : i + 1]))
            advance(
                chain, schedule, walkers.tuning[i], adapt, start, sweeps, np.zeros(rows), states.take(i), record.logs[i]
            )
            walkers.rngs[i] = chain.rng
            for now, visited in zip(walkers.states, states, strict=True):
                now[i] = visited[i, -1]

        self.share(count, job)
        return record
