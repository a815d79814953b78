"""Explore: short chains from distance trees, which climb to the posterior and sample it roughly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from phylovi_tf import analysis as a
from phylovi_tf.compiled.randoms import stream
from phylovi_tf.density.evaluate import Evaluator
from phylovi_tf.journal import Journal
from phylovi_tf.mcmc import sweeps as s
from phylovi_tf.mcmc.sampler import (
    CHAINS,
    Record,
    Sampler,
    Walkers,
    pack,
    pack_states,
    unpack_record,
    unpack_states,
    unpack_walkers,
)
from phylovi_tf.mcmc.schedule import first_tuning
from phylovi_tf.mcmc.scouts import scout, trip_sweeps
from phylovi_tf.mcmc.start import starting_state
from phylovi_tf.trees import WeightedTopologies

MOST_CLIMBING = 1000  # sweeps
MOST_TRIPS = 12  # of the scouts
SURVEY_SECONDS, SURVEY_ROUNDS = 15.0, 12  # rough, for each chain
TIME_SHARE = 0.35  # of --max-time
HEAT = 0.8  # the power of the likelihood in the rounds that widen the support
HEATED_WEIGHT = 0.03  # of a tree from them
MOST_KEPT_NODES = 4_000_000


class Explored(NamedTuple):
    walkers: Walkers
    states: a.States  # a rough sample, with what the scouts found


def fresh_walkers(sampler: Sampler, evaluator: Evaluator, count: int, *seed: int) -> Walkers:
    """At new starting trees, with the parameters fitted to them first: bad ones would pull the trees apart."""
    rng, moves = np.random.default_rng(stream(*seed)), sampler.plan.moves()
    states = a.States.concatenate([starting_state(evaluator, rng) for _ in range(count)])
    walkers = Walkers(
        states, np.stack([stream(*seed, i) for i in range(count)]), np.stack([first_tuning(moves)] * count)
    )
    kept = (s.WALK, s.REGROUP, s.RESMOOTH)
    sampler.run(
        walkers, [move._replace(rate=move.rate * (move.kind in kept)) for move in moves if move.kind < s.SLIDE], 1, 12
    )
    return walkers


def _risen(trace: np.ndarray) -> bool:
    """Whether the log posteriors [chain, sweep] have stopped rising."""
    earlier, later = np.array_split(trace[:, len(trace.T) // 3 :], 2, axis=1)
    return bool(np.all(later.mean(axis=1) - earlier.mean(axis=1) < 0.8 * np.median(later.std(axis=1)) + 1e-9))


def laggards(trace: np.ndarray, margin: float) -> np.ndarray:
    """The chains whose log posterior [chain, row] stays this many s.d. below the best one's."""
    means = trace.mean(axis=1)
    return np.flatnonzero(means < means.max() - margin * max(trace[means.argmax()].std(), 1.0))


def _climb(sampler: Sampler, evaluator: Evaluator, journal: Journal, most: int) -> tuple[Walkers, Record]:
    saved = journal.read("climb")
    if saved:
        walkers, recent, trace = unpack_walkers(saved), unpack_record(saved), saved["trace"]
    else:
        walkers = fresh_walkers(sampler, evaluator, CHAINS, journal.settings.seed, 0)
        recent = sampler.run(walkers, sampler.plan.moves(), 2, 1)
        trace = recent.log_posterior
    least = sampler.sweeps_in(10.0, 18, 45)
    while not (len(trace.T) >= least and _risen(trace) or len(trace.T) >= most or journal.late(0.6 * TIME_SHARE)):
        more = sampler.run(walkers, sampler.plan.moves(), sampler.sweeps_in(1.0, 1, 15 + len(trace.T) // 8), 1)
        trace = np.hstack([trace, more.log_posterior])
        recent = recent.extended(more).take(np.s_[-max(min(len(trace.T) // 2, 100), 2) :])
        journal.say(f"climbing: sweep {len(trace.T)}, log posterior {trace[:, -1].max():.1f}")
        journal.write("climb", **pack(walkers, recent), trace=trace)
        journal.checkpoint()
    # A chain that is stuck far below would fill the support with bad trees.
    best = recent.log_posterior.mean(axis=1).argmax()
    for chain in laggards(recent.log_posterior, 4.0):
        for array in (*walkers.states, *recent.states, walkers.tuning):
            array[chain] = array[best]
    return walkers, recent


def explore(sampler: Sampler, evaluator: Evaluator, journal: Journal, trial: bool) -> Explored:
    """For a `trial`, a large analysis may be left short of the posterior."""
    saved = journal.read("explore")
    if saved:
        walkers, states, done = unpack_walkers(saved), unpack_states("found", saved), int(saved["rounds"])
        shape = saved["z"], saved["sizes"]
    else:
        journal.say("building starting trees")
        most = sampler.sweeps_in(3.0, 4, MOST_CLIMBING) if trial else MOST_CLIMBING
        walkers, recent = _climb(sampler, evaluator, journal, most)
        states, done, shape = recent.take(np.s_[recent.rows // 2 :]).pooled(), 0, sampler.shape_of(recent.pooled())
        journal.write("climb")
    moves, free = sampler.plan.moves(*shape), sampler.model.free_topology
    rounds = 1 + free * min(sampler.sweeps_in(1.0, 0, MOST_CLIMBING) // trip_sweeps(sampler), MOST_TRIPS)
    for trip in range(done, 1 if trial else rounds):
        if journal.late(TIME_SHARE):
            break
        if trip:
            more = scout(sampler, walkers, moves, journal.settings.seed, trip)
        else:
            more = sampler.run(walkers, moves, sampler.sweeps_in(0.5, 3 if trial else 10, 150), 1).pooled()
        states = a.States.concatenate([states, more])
        journal.say(f"looking for other peaks: round {trip + 1} of {rounds}")
        journal.write(
            "explore", **pack(walkers), **pack_states("found", states), rounds=trip + 1, z=shape[0], sizes=shape[1]
        )
        journal.checkpoint()
    journal.write("explore")
    return Explored(walkers, states)


def survey(sampler: Sampler, journal: Journal, explored: Explored) -> tuple[a.States, WeightedTopologies]:
    """A longer sample, and trees for a support that covers the posterior: for when the fit is to be the answer."""
    saved, seed = journal.read("survey"), journal.settings.seed
    if not saved:
        saved = pack(explored.walkers, sampler.empty_record(CHAINS, 0)) | pack_states("found", explored.states)
        saved |= {"rounds": np.array(0), "heated": explored.states.parent}
    walkers, record, heated = unpack_walkers(saved), unpack_record(saved), saved["heated"]
    found = unpack_states("found", saved)
    total = sampler.sweeps_in(SURVEY_SECONDS, 40, 12_000)
    thinning = -(-total * CHAINS * (2 * sampler.model.tips) // MOST_KEPT_NODES)
    rows, rounds = -(-total // (SURVEY_ROUNDS * thinning)), SURVEY_ROUNDS
    for done in range(int(saved["rounds"]), rounds):
        if journal.late(TIME_SHARE):
            break
        lesson = a.States.concatenate([found, sampler.thinned(record.pooled(), 0.75)]) if record.rows else found
        sampler.learn(lesson, "rich")
        moves = sampler.plan.moves(*sampler.shape_of(lesson), jumping=0.15)
        if done % 3 == 1 and rows > 20:
            heated = np.concatenate(
                [heated, sampler.run(walkers, moves, rows, thinning, HEAT, adapt=False).pooled().parent]
            )
            sampler.run(walkers, moves, 1, 20)
        else:
            record = record.extended(sampler.run(walkers, moves, rows, thinning))
        for trip in range(sampler.model.free_topology * rows * thinning // (6 * trip_sweeps(sampler))):
            more = scout(sampler, walkers, moves, seed, 100 * (done + 1) + trip)
            found, heated = (
                sampler.thinned(a.States.concatenate([found, more]), 0.25),
                np.concatenate([heated, more.parent]),
            )
        journal.say(f"sampling trees: round {done + 1} of {rounds}")
        journal.write("survey", **pack(walkers, record), **pack_states("found", found), heated=heated, rounds=done + 1)
        journal.checkpoint()
    journal.write("survey")
    states = record.pooled() if record.rows > 2 else found
    weights = np.concatenate([np.ones(len(states.parent)), np.full(len(heated), HEATED_WEIGHT)])
    return states, WeightedTopologies(np.concatenate([states.parent, heated]), weights)
