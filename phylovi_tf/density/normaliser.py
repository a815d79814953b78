"""The constant that makes an analysis' prior integrate to one, or why there is none.

Programs leave out constants that do not change the posterior, but a marginal likelihood needs them.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from phylovi_tf import analysis as a
from phylovi_tf.density.marginals import frozen, support_of
from phylovi_tf.density.tables import UNBOUNDED

SIMPLEX_DRAWS = 200_000


class Normaliser(NamedTuple):
    shift: float  # to add to the log prior
    improper: str  # the reason, if it is
    caveat: str  # what is left unnormalised, if anything


class _Improper(Exception):
    pass


def _priors_by_parameter(analysis: a.Analysis) -> dict[a.Parameter, list[tuple[a.Distribution, float, float]]]:
    """Each (distribution, origin, factor) is a density of origin + factor * the parameter; NaN if it is not linear."""
    found, heights = defaultdict(list), getattr(analysis.tree, "tip_heights", ())
    for prior in a.find(a.Prior, analysis.priors):
        for target in prior.targets:
            origin, factor = 0.0, 1.0
            if isinstance(target, a.NodeHeight) and len(target.clade) == 1 and not target.parent:
                target, origin, factor = heights[target.clade[0]], target.origin, target.direction
            if not isinstance(target, a.NodeHeight | a.TreeLength):
                term = a.as_product(target)
                for parameter, power in term.factors:
                    linear = power == 1 and len(term.factors) == 1
                    found[parameter].append(
                        (prior.distribution, origin, factor * term.coefficient if linear else math.nan)
                    )
    return found


def _scalar_mass(parameter: a.Parameter, priors: list[tuple[a.Distribution, float, float]]) -> float | None:
    """The log of the integral of a parameter's priors within its bounds; None if it is finite but not simple."""
    low, high, constant, shaped = parameter.lower, parameter.upper, 0.0, []
    for of, origin, factor in priors:
        if of.family == "uniform" and not any(a.find(a.Parameter, of)) and not math.isnan(factor):
            least, _, most = support_of(of)
            ends = sorted(((least - origin) / factor, (most - origin) / factor))
            low, high = max(low, ends[0]), min(high, ends[1])
            constant -= math.log(most - least) if math.isfinite(most - least) else 0.0
        else:
            shaped.append((of, origin, factor))
    if all(of.family == "one_on_x" for of, _, _ in shaped) and (
        high - low > UNBOUNDED or shaped and low <= 1 / UNBOUNDED
    ):
        raise _Improper(f"the prior on {parameter.name} is {'1/x' if shaped else 'flat and unbounded'}")
    if not shaped:
        return constant + math.log(high - low)
    of, origin, factor = shaped[0]
    if len(shaped) > 1 or math.isnan(factor):
        return None
    if of.family == "one_on_x":
        return constant + math.log(math.log(high / low) / factor)
    ends, (least, _, most) = sorted((origin + factor * low, origin + factor * high)), support_of(of)
    constant -= math.log(abs(factor))
    if ends[0] <= least and min(most, UNBOUNDED) <= ends[1]:
        return constant
    known = frozen(of)
    return (
        None
        if known is None or any(a.find(a.Parameter, of))
        else constant + math.log(known.cdf(ends[1]) - known.cdf(ends[0]))
    )


def _simplex_mass(analysis: a.Analysis, simplex: a.Simplex, priors: dict) -> float | None:
    """Over the first k - 1 shares: exact for a Dirichlet, times a Monte Carlo mean for bounds and other priors."""
    sizes = {p: simplex.total / weight for p, weight in zip(simplex.parameters, simplex.weights, strict=True)}
    alphas, result = dict.fromkeys(sizes, 1.0), 0.0
    for term in a.find(a.Dirichlet, analysis.priors):
        if not sizes.keys() & set(a.find(a.Parameter, term)):
            continue
        result += gammaln(sum(term.concentrations)) - gammaln(term.concentrations).sum()
        for target, alpha in zip(map(a.as_product, term.targets), term.concentrations, strict=True):
            if len(target.factors) != 1 or target.factors[0][0] not in sizes or target.factors[0][1] != 1:
                return None
            alphas[target.factors[0][0]] += alpha - 1
            result += (alpha - 1) * math.log(target.coefficient * sizes[target.factors[0][0]])
    concentrations = np.array(list(alphas.values()))
    result += gammaln(concentrations).sum() - gammaln(concentrations.sum())
    logs = np.zeros(SIMPLEX_DRAWS)
    for shares, (p, size) in zip(
        np.random.default_rng(0).dirichlet(concentrations, SIMPLEX_DRAWS).T, sizes.items(), strict=True
    ):
        logs[(shares * size < p.lower) | (shares * size > p.upper * (1 + 1e-12))] = -np.inf
        for of, origin, factor in priors.get(p, ()):
            if of.family == "one_on_x" and p.lower <= 0:
                raise _Improper(f"the prior on {p.name} is 1/x")
            if of.family == "uniform" and frozen(of) is None and support_of(of)[2] == math.inf:
                continue
            if frozen(of) is None or math.isnan(factor) or any(a.find(a.Parameter, of)):
                return None
            logs += frozen(of).logpdf(origin + factor * shares * size)
    weights = np.exp(logs - logsumexp(logs))
    return float(result + logsumexp(logs) - math.log(SIMPLEX_DRAWS)) if weights @ weights < 1e-3 else None


def _tree_mass(analysis: a.Analysis, caveats: list[str]) -> float:
    """The log of the tree prior's integral over labelled trees."""
    tips, tree = len(analysis.taxa), analysis.tree
    on_tree = [
        t for p in a.find(a.Prior, analysis.priors) for t in p.targets if isinstance(t, a.NodeHeight | a.TreeLength)
    ]
    on_tree = [t for t in on_tree if not isinstance(t, a.NodeHeight) or len(t.clade) > 1 or t.parent]
    kinds = (
        a.Coalescent
        | a.Skyline
        | a.Skyride
        | a.Skygrid
        | a.BirthDeath
        | a.UniformHeights
        | a.BranchLengths
        | a.GammaDirichlet
    )
    terms = [term for term in analysis.priors if isinstance(term, kinds)]
    if not tree.free_times:
        caveats += ["the prior density of the fixed tree"] * bool(terms)
        return 0.0
    if not terms or any(isinstance(t, a.BranchLengths) and frozen(t.distribution) is None for t in terms):
        raise _Improper("the tree has no proper prior")
    condition = "root" if isinstance(terms[0], a.UniformHeights) else getattr(terms[0], "condition", None)
    if condition in ("root", "crown"):
        roots = [t for t in on_tree if isinstance(t, a.NodeHeight) and len(t.clade) == tips]
        if not roots:
            raise _Improper("the root's age has no prior")
        on_tree.remove(roots[0])
    caveats += ["calibrations"] * bool(on_tree) + ["the birth-death prior"] * (condition == "crown")
    # Lineages may then never meet, so the density's mass is below one.
    rates = a.find(a.Parameter, tuple(t.growth_rate for t in terms if isinstance(t, a.Coalescent)))
    caveats += ["a population that shrinks towards the present"] * any(rate.lower < 0 for rate in rates)
    caveats += ["several tree priors"] * (len(terms) > 1)
    caveats += ["a tree prior for tips of one age"] * bool(condition and len(set(getattr(tree, "tip_heights", ()))) > 1)
    constrained = any(1 < len(term.clade) < tips for term in a.find(a.Monophyly, analysis.priors))
    caveats += ["constraints on the topology"] * (
        constrained and tree.free_topology or analysis.rooted and not tree.free_topology
    )
    if not analysis.rooted:
        return float(np.log(np.arange(1, 2 * tips - 4, 2)).sum()) * tree.free_topology
    rankings = gammaln(tips + 1) + gammaln(tips) - (tips - 1) * math.log(2)
    return {None: 0.0, "none": rankings - gammaln(tips + 1), "origin": rankings - gammaln(tips)}.get(
        condition, rankings - gammaln(tips - 1)
    )


def _log_mass(analysis: a.Analysis, caveats: list[str]) -> float:
    priors, masses = _priors_by_parameter(analysis), dict[str, float | None]()
    settled = set(a.find(a.Parameter, (analysis.simplexes, analysis.compositions)))
    for term in analysis.priors:
        # These give some parameters a normalised prior, conditional on others.
        given = (
            term.rates if isinstance(term, a.CtmcScale) else term.targets[1:] if isinstance(term, a.GammaChain) else ()
        )
        if isinstance(term, a.GammaChain) and term.jeffreys:
            for first in a.find(a.Parameter, term.targets[:1]):
                priors[first].append((a.Distribution("one_on_x"), 0.0, 1.0))
        if isinstance(term, a.Gmrf):
            given = term.field
            if not any(priors.get(p) for p in a.find(a.Parameter, given)):
                raise _Improper("the smoothing prior leaves the overall population size flat")
        for p in a.find(a.Parameter, given):
            settled.add(p)
            if priors.get(p) or not isinstance(term, a.Gmrf) and (p.lower > 0 or p.upper < UNBOUNDED):
                masses[p.name] = None
    masses |= {p.name: _scalar_mass(p, priors.get(p, [])) for p in analysis.parameters if p not in settled}  # type: ignore[arg-type]
    masses |= {s.parameters[0].name: _simplex_mass(analysis, s, priors) for s in analysis.simplexes}  # type: ignore[arg-type]
    if unknown := [name for name, mass in masses.items() if mass is None]:
        caveats.append(f"the priors on {', '.join(unknown[:4])}{' and others' * (len(unknown) > 4)}")
    result = math.fsum(mass or 0.0 for mass in masses.values())
    result += math.fsum(term.value for term in a.find(a.Constant, analysis.priors))
    for composition in analysis.compositions:
        spare = round(sum(p.initial - p.lower for p in composition.parameters))
        result += math.log(math.comb(spare + len(composition.parameters) - 1, spare))
    return result + _tree_mass(analysis, caveats)


def normaliser(analysis: a.Analysis) -> Normaliser:
    caveats: list[str] = []
    try:
        shift = -_log_mass(analysis, caveats)
    except _Improper as reason:
        return Normaliser(0.0, f"The prior is improper: {reason}.", "")
    caveat = f"The prior is not renormalised for {'; '.join(caveats)}. Compare only with analyses that share them."
    return Normaliser(float(shift), "", caveat if caveats else "")
