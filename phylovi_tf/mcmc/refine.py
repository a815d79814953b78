"""Refine: chains on the exact posterior, started from the fit, run until the verdict is reached."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from phylovi_tf import analysis as a
from phylovi_tf.compiled.randoms import stream
from phylovi_tf.density.evaluate import Evaluator
from phylovi_tf.journal import Journal
from phylovi_tf.mcmc import sweeps as s
from phylovi_tf.mcmc.explore import fresh_walkers, laggards
from phylovi_tf.mcmc.sampler import CHAINS, Record, Sampler, Walkers, pack, unpack_record, unpack_walkers
from phylovi_tf.mcmc.schedule import Move
from phylovi_tf.mcmc.verdict import Judgement, judge
from phylovi_tf.runs import Arrays
from phylovi_tf.variational.approximation import Approximation

BURN_IN = 0.15  # the share of each chain that is dropped
FIRST_CHECK = 300  # sweeps
MOST_SWEEPS = 20_000_000  # a posterior that has not been reached by now is probably improper
CLADE_PATIENCE = 2.0, 15.0  # unasked, clades get this many times the columns' sweeps, or else this many rough seconds
MOST_RESTARTS = 3
TIME_SHARE = 0.95  # of --max-time


class Refined(NamedTuple):
    record: Record  # after burn-in
    draws: a.Draws
    judgement: Judgement
    advice: tuple[str, ...]
    tuning: np.ndarray
    moves: list[Move]
    sweeps: int


def _first_walkers(sampler: Sampler, evaluator: Evaluator, fit: Arrays | None, explored: Walkers, seed: int) -> Walkers:
    """Each from the best-weighted of a few draws of the fit; the last from a new tree, so that a missed peak can show."""
    walkers = Walkers(
        explored.states.take(np.arange(CHAINS)),
        np.stack([stream(seed, 3, i) for i in range(CHAINS)]),
        explored.tuning.copy(),
    )
    if fit is not None:
        approximation, rng = Approximation(sampler.analysis, sampler.model, fit), stream(seed, 4)
        # A draw far below the posterior would need more burn-in than the end of explore does.
        floor = evaluator.log_posterior(explored.states).min() - 50 - 0.5 * len(approximation.family.locals)
        for chain in range(CHAINS - 1):
            states = approximation.draw(8, rng)
            heights = evaluator.log_posterior(states)
            weights = np.where(heights > floor, heights - approximation.log_densities(states).sum(axis=1), -np.inf)
            if np.isfinite(weights.max()):
                _place(walkers, chain, states.take([weights.argmax()]))
    _place(walkers, CHAINS - 1, fresh_walkers(sampler, evaluator, 1, seed, 5).states)
    return walkers


def _place(walkers: Walkers, chain: int, state: a.States) -> None:
    for array, value in zip(walkers.states, state, strict=True):
        array[chain] = value[0]


class Refiner:
    def __init__(self, sampler: Sampler, evaluator: Evaluator, journal: Journal) -> None:
        self._sampler, self._evaluator, self._journal, self._settings = sampler, evaluator, journal, journal.settings
        self._most_rows = max(1000, int(2 * self._settings.min_ess), -(-(self._settings.samples or 0) * 3 // CHAINS))

    def run(self, fit: Arrays | None, explored: Walkers, shape: tuple[np.ndarray, np.ndarray]) -> Refined:
        """`shape` is `Sampler.shape_of` a rough sample. Without a fit, the chains go on from explore."""
        sampler, journal = self._sampler, self._journal
        journal.say("starting the chains")
        if fit is not None:
            sampler.use_fit(fit)
        state = journal.read("refine")
        if state:
            walkers, record = unpack_walkers(state), unpack_record(state)
        else:
            walkers = _first_walkers(sampler, self._evaluator, fit, explored, self._settings.seed)
            record = sampler.run(walkers, sampler.plan.moves(*shape), 1, 1)
            # `sweeps` counts from the last restart. The record's rows are `thinning` apart, and end with the last sweep.
            counts = {
                "sweeps": 1,
                "thinning": 1,
                "check": sampler.sweeps_in(60.0, 60, FIRST_CHECK),
                "restarts": 0,
                "passed": 0,
            }
            state = {
                name: np.array(value)
                for name, value in (counts | {"z": shape[0], "sizes": shape[1], "jumps": 0.3}).items()
            }
        result = None
        while True:
            moves = sampler.plan.moves(
                state["z"], state["sizes"], fit is not None, float(state["jumps"]) * (fit is not None)
            )
            late = journal.late(TIME_SHARE)
            if state["sweeps"] >= state["check"] or late:
                result = self._judged(record, walkers, moves, int(state["sweeps"]), late)
                if late or self._finished(result, state):
                    return result
                record = self._retuned(result, walkers, record, state)
            else:
                thinning = int(state["thinning"])
                rows = -(
                    -min(sampler.sweeps_in(1.0, 1, MOST_SWEEPS), int(state["check"] - state["sweeps"])) // thinning
                )
                record = record.extended(sampler.run(walkers, moves, rows, thinning))
                state["sweeps"] += rows * thinning
                record = record.take(np.s_[-max(int((1 - BURN_IN) * state["sweeps"] / thinning), 1) :])
                while record.rows > self._most_rows:
                    record = record.take(np.s_[(record.rows - 1) % 2 :: 2])
                    state["thinning"] *= 2
            last = (
                f"; last, least ESS {result.judgement.least_ess:.0f} and clade error {result.judgement.clade_error:.3f}"
                if result
                else ""
            )
            journal.say(f"sweep {state['sweeps']} of at least {state['check']}{last}")
            journal.write("refine", **state | pack(walkers, record))
            journal.checkpoint()

    def _judged(self, record: Record, walkers: Walkers, moves: list[Move], sweeps: int, late: bool) -> Refined:
        evaluator, analysis, wanted = self._evaluator, self._sampler.analysis, self._settings.samples
        states, likelihoods = record.pooled(), record.logs[..., 2:].reshape(CHAINS * record.rows, -1)

        def judged(rows: np.ndarray) -> tuple[a.Draws, Judgement]:
            draws = evaluator.draws(states.take(rows), 1 if len(rows) % CHAINS else CHAINS, likelihoods[rows])
            columns = {column.name: values for column, values in draws.columns.items()}
            # Whatever the file logs, these must converge too.
            logged = {column.quantity for column in draws.columns}
            columns |= {
                p.name: draws.states.parameters[:, i] for i, p in enumerate(analysis.parameters) if p not in logged
            }
            columns |= {
                "the log likelihood": likelihoods[rows].sum(axis=1),
                "the sum of the tree's times": draws.states.times.sum(axis=1),
            }
            return draws, judge(analysis, columns, draws.states.parent, CHAINS, self._settings.min_ess)

        count = len(likelihoods)
        draws, judgement = judged(np.arange(count))
        advice = {
            "converged": "",
            "clades unsettled": "Add --resume --settle-clades to go on until every clade is settled.",
        }.get(
            judgement.verdict,
            "The time ran out: add --resume to go on."
            if late
            else "Check that the priors are proper and that the data can inform every parameter.",
        )
        if wanted is not None and count >= wanted and (late or judgement.column_effort <= 1):
            # The verdict is on what is written. If the chains are far past it, more sweeps cannot help.
            ample, (draws, judgement) = (
                judgement.column_effort < 0.25,
                judged(np.linspace(0, count - 1, wanted).round().astype(int)),
            )
            if judgement.verdict != "converged" and (ample or wanted < 1.5 * self._settings.min_ess):
                advice = f"{wanted} draws are too few to show convergence: raise --samples."
        return Refined(
            record,
            draws,
            judgement,
            (advice,) * (judgement.verdict != "converged" and bool(advice)),
            walkers.tuning,
            moves,
            sweeps,
        )

    def _finished(self, result: Refined, state: Arrays) -> bool:
        settings, judgement, sweeps = self._settings, result.judgement, result.sweeps
        if sweeps >= MOST_SWEEPS or any("--samples" in advice for advice in result.advice):
            return True
        if judgement.column_effort > 1 or CHAINS * result.record.rows < (settings.samples or 0):
            return False
        state["passed"] = np.array(int(state["passed"]) or sweeps)
        patience = max(CLADE_PATIENCE[0] * state["passed"], self._sampler.sweeps_in(CLADE_PATIENCE[1], 1, MOST_SWEEPS))
        return (
            judgement.clade_effort <= 1
            or not settings.settle_clades
            and sweeps * min(judgement.clade_effort, 1.3) > patience
        )

    def _retuned(self, result: Refined, walkers: Walkers, record: Record, state: Arrays) -> Record:
        """Set the next check, and shape the proposals by the draws so far."""
        judgement, stuck = result.judgement, laggards(record.log_posterior[:, record.rows // 2 :], 6.0)
        if len(stuck) and state["restarts"] < MOST_RESTARTS:
            # Trapped on a peak far lower than another. It gets a new start of its own, and all the draws are dropped.
            state["restarts"] += 1
            for chain in stuck:
                seed = self._settings.seed, 6, int(state["restarts"]), int(chain)
                _place(walkers, chain, fresh_walkers(self._sampler, self._evaluator, 1, *seed).states)
            state["check"], state["sweeps"], state["thinning"] = 2 * state["check"], np.array(0), np.array(1)
            return record.take(np.s_[:0])
        effort = judgement.column_effort if judgement.column_effort > 1 else judgement.clade_effort
        state["check"] = np.array(int(result.sweeps * np.clip(effort**0.7, 1.2, 2.0)) + 1)
        later = record.take(np.s_[record.rows // 4 :: max(record.rows // 250, 1)])
        state["z"], state["sizes"] = self._sampler.shape_of(later.pooled())
        for index in (i for i, move in enumerate(result.moves) if move.kind == s.JUMP):
            tried, accepted = walkers.tuning[:, index, [s.TRIED, s.ACCEPTED]].sum(axis=0)
            state["jumps"] = np.array(np.clip(30 * (accepted + 0.5) / (tried + 10), 0.02, 4.0))
        return record
