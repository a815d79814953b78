"""The effective population size through time, under each coalescent prior."""

from __future__ import annotations

import numpy as np

from phylovi_tf.analysis import Analysis, Coalescent, Skygrid, Skyline, Skyride, States, Value, as_product

Demographic = Coalescent | Skyline | Skyride | Skygrid


def population_sizes(analysis: Analysis, term: Demographic, states: States, times: np.ndarray) -> np.ndarray:
    """[states, times]: N at each time before the youngest tip. Above its root, a state keeps its oldest size."""
    slots = {parameter: i for i, parameter in enumerate(analysis.parameters)}

    def table(*values: Value) -> np.ndarray:
        result = np.empty((len(states.parameters), len(values)))
        for column, factors in zip(result.T, map(as_product, values), strict=True):
            column[:] = factors.coefficient
            for parameter, power in factors.factors:
                column *= states.parameters[:, slots[parameter]] ** power
        return result

    if isinstance(term, Coalescent):
        size, rate, shape = table(term.size, term.growth_rate, term.shape).T[:, :, None]
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            decay = np.exp(-(0 * rate if term.growth == "constant" else rate) * times)
            if term.growth == "logistic":
                c = 1 / (np.exp(rate * shape) - 2)
                return size * (1 + c) * decay / (c + decay)
            return size * (shape + (1 - shape) * decay if term.growth == "expansion" else decay)
    if isinstance(term, Skygrid):
        return np.exp(table(*term.log_sizes))[:, np.searchsorted(term.times, times)]
    tips = len(analysis.taxa)
    ends = np.sort(states.times[:, tips:], axis=1) - states.times[:, :tips].min(axis=1, keepdims=True)
    if isinstance(term, Skyride):
        sizes = np.exp(table(*term.log_sizes))
    else:
        sizes = table(*term.sizes)
        ends = np.take_along_axis(ends, np.rint(table(*term.group_sizes)).astype(int).cumsum(axis=1) - 1, axis=1)
        if term.linear:
            return np.array([np.interp(times, [0.0, *end], size) for end, size in zip(ends, sizes, strict=True)])
    return np.array([size[np.searchsorted(end[:-1], times)] for end, size in zip(ends, sizes, strict=True)])
