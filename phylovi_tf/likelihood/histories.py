"""Draws of every site's substitutions on a tree, by uniformisation (Rodrigue, Philippe and Lartillot 2008).

Events come at one rate whatever the state, and some of them change nothing. So given a draw, the likelihood of a
branch's length t is t^events * exp(-intensity * t), which costs nothing for the number of sites.
"""

from __future__ import annotations

import math

import numpy as np

from phylovi_tf.compiled.kernels import inlined, inner
from phylovi_tf.compiled.randoms import binomial, gamma, poisson, uniform
from phylovi_tf.compiled.structs import Struct
from phylovi_tf.compiled.vectors import LANES
from phylovi_tf.likelihood.pruning import BLOCK, Pruner, prepare, span
from phylovi_tf.likelihood.sites import Sites, bits_at
from phylovi_tf.likelihood.transitions import Process

MOST_EXPECTED, MOST_EVENTS = 20.0, 70  # at one site on one branch; the chance of more events is below 1e-17


class History(Struct):
    """What the branch lengths' likelihood needs of a draw."""

    events: np.ndarray  # [clock, node]: on the branch above, over all sites
    intensity: np.ndarray  # by clock: events expected for a unit of length
    longest: np.ndarray  # by clock: no draw is made of a tree with a longer branch
    # Scratch, for one partition:
    powers: np.ndarray  # [event, state, state]: the chances of each state after so many events
    expected: np.ndarray  # [node, category]: events at a site
    idle: np.ndarray  # [node, category]: the chance of none
    weights: np.ndarray
    arrivals: np.ndarray  # by state
    stack: np.ndarray  # [entry, (node, state)]
    stacked: np.ndarray  # by entry: its sites


def new_history(sites: Sites, clocks: int) -> History:
    nodes, states, categories = 2 * sites.tips - 1, sites.states.max(initial=1), sites.categories.max(initial=1)
    return History(
        events=np.zeros((clocks, nodes)),
        intensity=np.zeros(clocks),
        longest=np.zeros(clocks),
        powers=np.zeros((MOST_EVENTS + 1, states, states)),
        expected=np.zeros((nodes, categories)),
        idle=np.zeros((nodes, categories)),
        weights=np.zeros((2, categories * states)),
        arrivals=np.zeros(states),
        stack=np.zeros((nodes * states, 2), np.int64),
        stacked=np.zeros(nodes * states),
    )


@inner
def _uniformise(history: History, process: Process, p: int, states: int) -> float:
    """Fill the powers, and return the rate of events."""
    powers, rate = history.powers, 0.0
    for i in range(states):
        leaving = 0.0
        for j in range(states):
            powers[1, i, j] = process.exchangeabilities[p, i, j] * process.frequencies[p, j]
            leaving += powers[1, i, j]
        powers[1, i, i], rate = -leaving, max(rate, leaving)
    for i in range(states):
        for j in range(states):
            powers[1, i, j] = powers[1, i, j] / rate + (i == j)
    for n in range(2, MOST_EVENTS + 1):
        for i in range(states):
            for j in range(states):
                cell = 0.0
                for k in range(states):
                    cell += powers[n - 1, i, k] * powers[1, k, j]
                powers[n, i, j] = cell
    return rate


@inlined
def _partial(work: Pruner, children: np.ndarray, node: int, bits: int, at: int, place: int, state: int) -> float:
    """On the scale of the node's message. The site is at `place` in the block, `at` in a buffer and `bits` in a tip."""
    if node < work.sites.tips:
        return float(work.sites.bits[node, bits + state] >> (place % LANES) & 1)
    at += state * LANES
    value = work.messages[children[node, 0], at] * work.messages[children[node, 1], at]
    return value * work.factors[node, place // LANES, place % LANES] if work.rescale else value


@inner
def _arrive(history: History, states: int, state: int, expected: float, target: float) -> int:
    """Go through the ways to have events on a branch, until their likelihoods add up to `target`.

    Count that way's last state in the arrivals, and return its events. weights[1] has the partials at the branch's end.
    """
    chance, events, last = math.exp(-expected), 0, state
    for n in range(1, MOST_EVENTS + 1):
        chance *= expected / n
        for j in range(states):
            weight = chance * history.powers[n, state, j] * history.weights[1, j]
            target -= weight
            if weight > 0.0 and (target < 0.0 or not events):  # the first is for when rounding leaves a remainder
                events, last = n, j
            if target < 0.0:
                history.arrivals[last] += 1.0
                return events
    history.arrivals[last] += 1.0
    return events


@inner
def _descend(
    history: History, work: Pruner, rng: np.ndarray, children: np.ndarray, p: int, bits: int, place: int, kind: int,
    count: float
) -> None:  # fmt: skip
    """Follow sites of one pattern and one `kind` (category and root state) down the tree, together until they part."""
    states, stack, stacked, events = work.sites.states[p], history.stack, history.stacked, history.events
    c, clock, height = kind // states, work.sites.clock[p], 1
    at = (c * BLOCK + place // LANES) * states * LANES + place % LANES
    stack[0, 0], stack[0, 1], stacked[0] = len(children) - 1, kind % states, count
    while height:
        height -= 1
        above, state, count = stack[height, 0], stack[height, 1], stacked[height]
        for side in range(2):
            node = children[above, side]
            whole, forks = work.messages[node, at + state * LANES], node >= work.sites.tips
            busy = whole - history.idle[node, c] * _partial(work, children, node, bits, at, place, state)
            struck = 1.0 * (uniform(rng) * whole < busy) if count == 1.0 else binomial(rng, count, busy / whole)
            if not struck:
                stack[height, 0], stack[height, 1], stacked[height] = node, state, count
                height += forks
                continue
            for j in range(states):
                history.weights[1, j], history.arrivals[j] = _partial(work, children, node, bits, at, place, j), 0.0
            history.arrivals[state] = count - struck
            for _ in range(int(struck)):
                events[clock, node] += _arrive(history, states, state, history.expected[node, c], uniform(rng) * busy)
            for j in range(states):
                stack[height, 0], stack[height, 1], stacked[height] = node, j, history.arrivals[j]
                height += forks and history.arrivals[j] > 0.0


@inner
def _root_weights(
    history: History, work: Pruner, process: Process, root: np.ndarray, p: int, bits: int, place: int
) -> float:
    """A pattern's likelihood by category and root state, in weights[0]. Return that of the invariant class.

    All are over 2^work.powers.
    """
    sites, invariant, still = work.sites, process.invariant[p], 0.0
    states, (v, lane) = sites.states[p], divmod(place, LANES)
    for i in range(states):
        still += invariant * process.frequencies[p, i] * (sites.bits[sites.tips, bits + i] >> lane & 1)
        share = process.frequencies[p, i] * (1.0 - invariant) / sites.categories[p]
        for c in range(sites.categories[p]):
            at = ((c * BLOCK + v) * states + i) * LANES + lane
            history.weights[0, c * states + i] = share * work.messages[root[0], at] * work.messages[root[1], at]
    return still * 2.0 ** min(-work.powers[v, lane], 1000.0) if still > 0.0 else 0.0


@inner
def _draw_block(
    history: History, work: Pruner, process: Process, rng: np.ndarray, children: np.ndarray, p: int, first: int,
    count: int, unseen: float
) -> float:  # fmt: skip
    """For the vectors that were pruned last. Return the sum of their sites' rates."""
    sites, weights, result = work.sites, history.weights[0], 0.0
    kinds = sites.categories[p] * sites.states[p]
    for place in range(count * LANES):
        v, lane = divmod(place, LANES)
        bits, left = bits_at(sites, 0, p, first + v), sites.weights[sites.first_vector[p] + first + v, lane]
        rest = _root_weights(history, work, process, children[-1], p, bits, place) + weights[:kinds].sum()
        if first < sites.excluded[p]:
            left = poisson(rng, left * unseen * rest * 2.0 ** work.powers[v, lane])
        for kind in range(kinds):
            taken = binomial(rng, left, min(weights[kind] / rest, 1.0)) if left and weights[kind] else 0.0
            if taken:
                _descend(history, work, rng, children, p, bits, place, kind, taken)
                result += taken * process.category_rates[p, kind // sites.states[p]]
            left, rest = left - taken, rest - weights[kind]
    return result


@inner
def add_partition(
    history: History, work: Pruner, process: Process, rng: np.ndarray, p: int, joins: np.ndarray,
    children: np.ndarray, lengths: np.ndarray
) -> bool:  # fmt: skip
    """Add a draw for partition p, whose likelihood must be positive. False, with no draw, if a branch is too long."""
    sites, rate = work.sites, _uniformise(history, process, p, work.sites.states[p])
    clock, excluded, rates = sites.clock[p], sites.excluded[p], process.category_rates[p, : sites.categories[p]]
    history.longest[clock] = min(history.longest[clock], MOST_EXPECTED / (rate * rates.max()))
    if not lengths.max() <= history.longest[clock]:
        return False
    for node in range(len(lengths)):
        for c in range(len(rates)):
            history.expected[node, c] = rate * rates[c] * lengths[node]
            history.idle[node, c] = math.exp(-history.expected[node, c])
    prepare(work, process, p, joins, lengths, True)
    # Sites that could not have been observed are drawn too: a negative binomial number, as a mixture of Poissons.
    observable = 1.0 - span(work, process, p, joins, 0, excluded, 0.0, False)
    unseen, first = gamma(rng, sites.site_count[p]) / observable if excluded else 0.0, 0
    while first < sites.vectors[p]:
        count = min(BLOCK, (excluded if first < excluded else sites.vectors[p]) - first)
        span(work, process, p, joins, first, first + count, 0.0, False)
        history.intensity[clock] += rate * _draw_block(history, work, process, rng, children, p, first, count, unseen)
        first += count
    return True
