"""An Analysis in a biologist's words."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from phylovi_tf import analysis as model
from phylovi_tf.analysis import Analysis, Distribution, Parameter, Partition, Product, Value, find

_PROGRAMS = {
    "beast1": "A BEAST 1 analysis",
    "beast2": "A BEAST 2 analysis",
    "mrbayes": "A MrBayes analysis",
    "alignment": "An alignment",
}
_FAMILIES: dict[str, tuple[str, ...]] = {  # the name, then that of each argument
    "normal": ("normal", "mean", "s.d."),
    "lognormal": ("lognormal", "log mean", "log s.d."),
    "lognormal_mean": ("lognormal", "mean", "log s.d."),
    "lognormal_moments": ("lognormal", "mean", "s.d."),
    "exponential": ("exponential", "mean"),
    "gamma": ("gamma", "shape", "scale"),
    "inverse_gamma": ("inverse gamma", "shape", "scale"),
    "laplace": ("Laplace", "mean", "scale"),
    "beta": ("beta", "a", "b", "scale"),
    "beta_prime": ("beta on x/(1+x)", "a", "b"),
    "uniform": ("uniform", "from", "to"),
}
_GROWTH = {
    "constant": "constant population size {size}",
    "exponential": "exponential growth at rate {rate} to size {size}",
    "logistic": "logistic growth at rate {rate} to size {size}, half reached at {shape}",
    "expansion": "expansion at rate {rate} to size {size}, from the ancestral proportion {shape}",
}
_SMOOTHING = {"uniform": "equal weights", "time": "time-aware", "relative_time": "time-aware, scaled by root height"}
_PAIRS = ("AC", "AG", "AT", "CG", "CT", "GT")


def _count(number: float, noun: str) -> str:
    return f"{number:,.10g} {noun}{'' if number == 1 else 's'}"


def _some(words: Sequence[str], most: int = 6) -> str:
    return ", ".join(words) if len(words) <= most else f"{words[0]}, {words[1]} ... {words[-1]} ({len(words)} in all)"


def _value(value: Value) -> str:
    if isinstance(value, Parameter):
        return value.name
    if not isinstance(value, Product):
        return f"{value:.6g}"
    factors = [p.name if power == 1 else f"{p.name}^{power:g}" for p, power in value.factors]
    return " * ".join(factors if value.coefficient == 1 else [_value(value.coefficient), *factors])


def _values(values: Iterable[Value]) -> str:
    return _some([_value(value) for value in values])


def _distribution(distribution: Distribution) -> str:
    family, arguments = distribution.family, distribution.arguments
    if family == "one_on_x":
        text = "1/x"
    elif family == "tabulated":
        text = f"a tabulated density from {_value(arguments[0])} to {_value(arguments[len(arguments) // 2 - 1])}"
    else:
        name, *labels = _FAMILIES[family]
        text = f"{name} ({', '.join(f'{k} {_value(v)}' for k, v in zip(labels, arguments, strict=True))})"
    return f"{text}, offset by {distribution.offset:g}" if distribution.offset else text


def _clade(clade: model.Clade, analysis: Analysis) -> str:
    return f"({_some([analysis.taxa[tip] for tip in clade], 4)})"


def _target(target: Value | model.NodeHeight | model.TreeLength, analysis: Analysis) -> str:
    if isinstance(target, model.TreeLength):
        return "tree length"
    if not isinstance(target, model.NodeHeight):
        return _value(target)
    if len(target.clade) == len(analysis.taxa):
        node = "the root"
    elif len(target.clade) == 1:
        node = f"the tip {analysis.taxa[target.clade[0]]}"
    else:
        node = f"the common ancestor of {_clade(target.clade, analysis)}"
    return f"{'date' if target.direction < 0 else 'age'} of {'the parent of ' if target.parent else ''}{node}"


def _birth_death(term: model.BirthDeath, analysis: Analysis) -> str:
    text = f"Yule process with birth rate {_value(term.diversification)}"
    if term.turnover != 0 or term.sampling != 1:
        text = (
            f"Birth-death process with net diversification {_value(term.diversification)}, "
            f"relative death rate {_value(term.turnover)} and sampling probability {_value(term.sampling)}"
        )
    conditions = {
        "none": "",
        "root": ", given the root's age",
        "crown": ", from two lineages at the root",
        "origin": f", given an origin at {_value(term.origin)}",
    }
    return text + conditions[term.condition]


def _coalescent(term: model.Coalescent, analysis: Analysis) -> str:
    words = {"size": _value(term.size), "rate": _value(term.growth_rate), "shape": _value(term.shape)}
    return "Coalescent with " + _GROWTH[term.growth].format(**words)


_Wording = dict[type, Callable[[Any, Analysis], str]]
_TREE_PRIORS: _Wording = {
    model.Coalescent: _coalescent,
    model.BirthDeath: _birth_death,
    model.Skyline: lambda t, a: (
        f"Bayesian skyline coalescent, {'linear' if t.linear else 'stepwise'} over "
        f"{_count(len(t.group_sizes), 'group')}, with population sizes {_values(t.sizes)}"
    ),
    model.Skyride: lambda t, a: f"Skyride coalescent with log population sizes {_values(t.log_sizes)}",
    model.Skygrid: lambda t, a: (
        f"Skygrid coalescent, cut off at {max(t.times, default=0):g}, with log population sizes {_values(t.log_sizes)}"
    ),
    model.YuleCalibration: lambda t, a: (
        f"Calibrated Yule: only its calibration bears on the {' and the '.join(_target(n, a) for n in t.nodes)}"
    ),
    model.UniformHeights: lambda t, a: "Node ages uniform below the root",
    model.BranchLengths: lambda t, a: f"Each branch length ~ {_distribution(t.distribution)}",
    model.GammaDirichlet: lambda t, a: (
        f"Tree length ~ gamma (shape {t.shape:g}, rate {t.rate:g}), shared among branches by a Dirichlet "
        f"({t.external:g} on terminal and {t.internal:g} on internal branches)"
    ),
    model.Monophyly: lambda t, a: f"{_clade(t.clade, a)} must {'not ' if t.forbidden else ''}be a clade",
}
_PRIORS: _Wording = {
    model.Prior: lambda t, a: f"{_some([_target(x, a) for x in t.targets])} ~ {_distribution(t.distribution)}",
    model.Dirichlet: lambda t, a: f"{_values(t.targets)} ~ Dirichlet ({_values(t.concentrations)})",
    model.CtmcScale: lambda t, a: f"{_values(t.rates)} ~ CTMC scale reference prior",
    model.GammaChain: lambda t, a: (
        f"{_values(t.targets)} ~ each gamma (shape {t.shape:g}) around the one before; "
        f"the first is {'1/x' if t.jeffreys else 'flat'}"
    ),
    model.Gmrf: lambda t, a: (
        f"{_values(t.field)} ~ Gaussian random walk ({_SMOOTHING[t.smoothing]}) with precision {_value(t.precision)}"
    ),
}


def _terms(wording: _Wording, analysis: Analysis) -> Iterator[str]:
    return (wording[type(term)](term, analysis) for term in analysis.priors if type(term) in wording)


def _clock(clock: model.Clock) -> str:
    if isinstance(clock, model.StrictClock):
        return f"strict, with rate {_value(clock.rate)}"
    skewed = not np.allclose([clock.score_shift, clock.score_scale], [0, 1])
    return (
        f"uncorrelated relaxed, with branch rates ~ {_distribution(clock.distribution)}"
        + (f" in {clock.categories} categories" if clock.categories else "")
        + (f", its normal scores {clock.score_shift:g} + {clock.score_scale:g} z" if skewed else "")
        + (", scaled to a mean of 1" if clock.normalize else "")
        + (f", times {_value(clock.rate)}" if clock.rate != 1 else "")
    )


def _partition(partition: Partition, analysis: Analysis) -> Iterator[str]:
    patterns, substitution, sites = partition.patterns, partition.substitution, partition.site_rates
    size = f"{_count(patterns.weights.sum(), f'{patterns.datatype} site')}, {_count(len(patterns.weights), 'pattern')}"
    yield f"{partition.name}: {size}"
    if patterns.excluded is not None:
        yield f"  Corrected for {_count(patterns.excluded.shape[1], 'pattern')} that could not have been included"
    name = substitution.name + ("+I" if sites.invariant != 0 else "") + ("+G" if sites.categories > 1 else "")
    rates = substitution.exchangeabilities
    if patterns.datatype == "nucleotide" and len(set(rates)) > 1:
        pairs = {rate: "=".join(p for p, r in zip(_PAIRS, rates, strict=True) if r == rate) for rate in rates}
        name += ", with rates " + ", ".join(f"{pair} {_value(rate)}" for rate, pair in pairs.items())
    yield f"  Substitution: {name}"
    frequencies = substitution.frequencies
    how = "estimated," if any(find(Parameter, frequencies)) else "fixed at"
    yield f"  Frequencies: {'equal' if len(set(frequencies)) == 1 else f'{how} {_values(frequencies)}'}"
    if sites.categories > 1:
        categories = f"{sites.categories} categories at their {sites.discretisation}s"
        yield f"  Rates across sites: gamma with shape {_value(sites.shape)}, in {categories}"
    if sites.invariant != 0:
        yield f"  Proportion of invariant sites: {_value(sites.invariant)}"
    if partition.rate != 1:
        yield f"  Relative rate: {_value(partition.rate)}"
    if analysis.rooted:
        yield f"  Clock: {_clock(partition.clock)}"


def _tree(analysis: Analysis) -> Iterator[str]:
    tree = analysis.tree
    times = "node ages" if analysis.rooted else "branch lengths"
    free = {True: "estimated", False: "fixed"}
    kind = "Rooted time tree" if analysis.rooted else "Unrooted tree"
    yield f"{kind}: topology {free[tree.free_topology]}, {times} {free[tree.free_times]}"
    if isinstance(tree, model.TimeTree):
        heights = [model.initial_value(height) for height in tree.tip_heights]
        span = max(heights) - min(heights)
        if span:
            latest = "" if tree.latest_date is None else f", up to {tree.latest_date - min(heights):.7g}"
            yield f"Dated tips, spanning {span:.6g} {tree.units or 'units of time'}{latest}"
        sampled = [name for name, h in zip(analysis.taxa, tree.tip_heights, strict=True) if any(find(Parameter, h))]
        if sampled:
            yield f"Estimated tip dates: {_some(sampled)}"
        elif not span:
            yield "All tips sampled at the same time"
    yield from _terms(_TREE_PRIORS, analysis)


def subjects(terms: Iterable[model.Term]) -> tuple[Any, ...]:
    """What the terms are densities of, as opposed to their arguments."""
    return tuple(
        x for term in terms for name in ("targets", "rates", "field", "log_sizes") for x in getattr(term, name, ())
    )


def _parameters(analysis: Analysis) -> Iterator[str]:
    targets = subjects(analysis.priors)
    if isinstance(analysis.tree, model.TimeTree):
        tips = (node.clade[0] for node in find(model.NodeHeight, targets) if len(node.clade) == 1 and not node.parent)
        targets += tuple(analysis.tree.tip_heights[tip] for tip in tips)
    with_prior = set(find(Parameter, targets))
    groups: dict[tuple[Any, ...], list[Parameter]] = {}
    for p in analysis.parameters:  # the elements of a vector share a line
        groups.setdefault((re.sub(r"\d+$|\([A-Z<>-]+\)", "", p.name), p.lower, p.upper, p in with_prior), []).append(p)
    for (_, lower, upper, has_prior), members in groups.items():
        bounds = [f"{word} {x:g}" for word, x in (("at least", lower), ("at most", upper)) if math.isfinite(x)]
        flat = "" if has_prior else "; no prior of its own"
        yield f"{_values(members)}: {', '.join(bounds) or 'unbounded'}{flat}"
    for simplex in analysis.simplexes:
        if len(set(simplex.weights)) == 1:
            yield f"{_values(simplex.parameters)}: their sum stays {simplex.total / simplex.weights[0]:.6g}"
        else:
            yield f"{_values(simplex.parameters)}: their weighted mean stays {simplex.total / sum(simplex.weights):.6g}"
    for group in analysis.compositions:
        yield f"{_values(group.parameters)}: whole numbers that sum to {sum(p.initial for p in group.parameters):g}"


def _logs(analysis: Analysis) -> Iterator[str]:
    for log in analysis.trace_logs:
        yield f"{os.path.normpath(log.path)}: {_count(len(log.columns), 'column')}"
    for trees in analysis.tree_logs:
        yield f"{os.path.normpath(trees.path)}: trees{', with branch rates' if trees.rates else ''}"
    if analysis.wants_evidence:
        yield "The marginal likelihood, in the summary"


def describe(analysis: Analysis) -> str:
    """Plain text: a heading for each part of the model, and indented lines below it."""
    data = [line for partition in analysis.partitions for line in _partition(partition, analysis)]
    sections = {
        "Data": data or ["None: this samples from the prior"],
        "Tree": list(_tree(analysis)),
        "Priors": list(_terms(_PRIORS, analysis)),
        "Estimated parameters": list(_parameters(analysis)),
        "Logs": list(_logs(analysis)),
    }
    blocks = ["\n  ".join([heading, *lines]) for heading, lines in sections.items() if lines]
    return "\n\n".join([f"{_PROGRAMS[analysis.program]} of {len(analysis.taxa):,} taxa", *blocks])
