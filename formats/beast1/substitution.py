"""Frequencies, substitution models, and rates across sites."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from phylovi_tf.analysis import SiteRates, Substitution, Value, product
from phylovi_tf.formats import sequences
from phylovi_tf.formats.amino_acids import empirical_matrix
from phylovi_tf.formats.beast1.context import POSITIVE, UNIT, Context, Table
from phylovi_tf.formats.beast1.document import Node
from phylovi_tf.formats.beast1.sites import SITES, datatype_of
from phylovi_tf.formats.sequences import Alphabet

PAIRS = ("AC", "AG", "AT", "CG", "CT", "GT")
AMINO_ACID_MODELS = ("blosum62", "dayhoff", "JTT", "mtREV", "cpREV", "WAG", "LG", "FLU")


def _observed(context: Context, node: Node) -> tuple[float, ...]:
    sites = context.build(SITES, node)
    counted = sequences.empirical_frequencies(sites.masks, sites.weights, sites.alphabet.states)
    floored = [max(frequency, 1e-10) for frequency in counted]  # as in BEAST, so that no state is impossible
    return tuple(frequency / math.fsum(floored) for frequency in floored)


_OBSERVED = Table(dict.fromkeys(SITES.spellings, _observed), lasting=True)


class Frequencies(NamedTuple):
    alphabet: Alphabet
    values: tuple[Value, ...]


def _frequency_model(context: Context, node: Node) -> Frequencies:
    alphabet, role, data = datatype_of(context, node), node.needs("frequencies"), node.optional(SITES)
    if alphabet is None:
        raise node.error('has no "dataType" attribute', "Add it.")
    scalars, normalize = context.variables.of(role.sole()), node.flag("normalize")
    node.check()
    start = context.build(_OBSERVED, data) if data else [scalar.initial for scalar in scalars]
    if not len(scalars) == len(start) == alphabet.states:
        raise role.error(f"has {len(scalars)} values for the {alphabet.states} states of {alphabet.datatype} data")
    total = math.fsum(start)
    if not normalize and abs(total - 1) > 1e-8:
        raise role.error(f"has values that sum to {total:.10g}", 'Make them sum to 1, or add normalize="true".')
    for scalar, value in zip(scalars, start, strict=True):
        scalar.initial = value if not normalize else value / total if total else 1 / len(start)
    values = context.values(role, UNIT)
    if any(scalar.parameter and not scalar.summed for scalar in scalars):
        raise role.refusal("frequencies that are moved without keeping their sum", "Move them by <deltaExchange> only.")
    return Frequencies(alphabet, values)


FREQUENCIES = Table({"frequencyModel": _frequency_model})


def _frequencies(context: Context, node: Node, states: int | None = None) -> Frequencies:
    frequencies = context.build(FREQUENCIES, node.needs("frequencies").sole())
    if states not in (None, len(frequencies.values)):
        raise node.error(f"is for {states} states, but has {len(frequencies.values)} frequencies")
    return frequencies


def _hky(context: Context, node: Node) -> Substitution:
    frequencies = _frequencies(context, node, 4).values
    kappa = context.value(node.needs("kappa"), POSITIVE)
    name = (("HKY", "K80"), ("F81", "JC69"))[kappa == 1][frequencies == (0.25,) * 4]
    return Substitution(name, (1.0, kappa, 1.0, 1.0, kappa, 1.0), frequencies)


def _tn93(context: Context, node: Node) -> Substitution:
    purines, pyrimidines = (context.value(node.needs(name), POSITIVE) for name in ("kappa1", "kappa2"))
    return Substitution("TN93", (1.0, purines, 1.0, 1.0, pyrimidines, 1.0), _frequencies(context, node, 4).values)


def _name_columns(context: Context, role: Node, suffixes: list[str]) -> None:
    parameter = role.sole()
    scalars = context.variables.of(parameter)
    if len(scalars) != len(suffixes):
        raise role.error(f"has {len(scalars)} values", f"It must have {len(suffixes)}.")
    if parameter.tag == "parameter":
        for scalar, suffix in zip(scalars, suffixes, strict=True):
            scalar.name = f"{parameter.id}.{suffix}"


def _gtr(context: Context, node: Node) -> Substitution:
    frequencies = _frequencies(context, node, 4).values
    if vector := node.role("rates"):
        _name_columns(context, vector, [f"rate{pair}" for pair in PAIRS])
        rates = context.values(vector, POSITIVE)
    else:
        roles = [node.role(f"rate{pair}") for pair in PAIRS]
        if roles.count(None) != 1:
            raise node.error("must have <rates>, or exactly five of the six named rates")
        rates = tuple(context.value(role, POSITIVE) if role else 1.0 for role in roles)
    ac, ag, at, cg, ct, gt = rates
    tied = "TVM" if ag == ct else "TIM" if (ac, at) == (gt, cg) else "SYM" if frequencies == (0.25,) * 4 else "GTR"
    return Substitution("GTR" if all(isinstance(rate, float) for rate in rates) else tied, rates, frequencies)


def _general(context: Context, node: Node) -> Substitution:
    node.ignore("name randomizeIndicator")
    if indicators := node.role("rateIndicator"):
        raise indicators.refusal()
    datatype_of(context, node)
    alphabet, frequencies = _frequencies(context, node)
    role, pairs = node.needs("rates"), list(itertools.combinations(alphabet.symbols, 2))
    if len(context.variables.of(role.sole())) == 2 * len(pairs):
        raise node.refusal("a substitution model that is not reversible")
    unit = role.integer("relativeTo", 0, 0, len(pairs))  # counted from 1: the rate that is left out, and is 1
    _name_columns(context, role, [f"{a}.{b}" for i, (a, b) in enumerate(pairs, 1) if i != unit])
    rates = context.values(role, POSITIVE)
    rates = (*rates[: unit - 1], 1.0, *rates[unit - 1 :]) if unit else rates
    return Substitution("general reversible", rates, frequencies)


def _binary(context: Context, node: Node) -> Substitution:
    return Substitution("binary", (1.0,), _frequencies(context, node, 2).values)


def _mk(context: Context, node: Node) -> Substitution:
    alphabet, frequencies = _frequencies(context, node)
    pairs = [frozenset(pair) for pair in itertools.combinations(alphabet.symbols, 2)]
    steps = {frozenset((order.text("state"), order.text("adjacentTo"))) for order in node.roles("order")}
    if node.flag("totalOrder"):
        steps = set(map(frozenset, itertools.pairwise(alphabet.symbols)))
    joined = set(alphabet.symbols[0])
    for _ in alphabet.symbols:
        joined.update(*(step for step in steps or pairs if step & joined))
    if not steps <= set(pairs) or len(joined) < alphabet.states:
        raise node.error("has an <order> that does not join its states")
    rates = tuple(float(not steps or pair in steps) for pair in pairs)
    return Substitution("ordered Mk" if steps else "Mk", rates, frequencies)


def _amino_acid(context: Context, node: Node) -> Substitution:
    name = node.text("type").strip()
    if name.lower() not in map(str.lower, AMINO_ACID_MODELS):
        raise node.refusal(f'the amino acid matrix "{name}"')
    if node.pick(["frequencies"]):
        context.notice(f"{node} uses its matrix's own frequencies: like BEAST 1.10, it ignores its <frequencies>.")
    return empirical_matrix(name, "beast1")


SUBSTITUTIONS = Table(
    {
        "HKYModel": _hky,
        "TN93Model": _tn93,
        "gtrModel": _gtr,
        "generalSubstitutionModel": _general,
        "binarySubstitutionModel": _binary,
        "lewisMk": _mk,
        "aminoAcidModel": _amino_acid,
    }
)


class SiteModel(NamedTuple):
    substitution: Node | None
    site_rates: SiteRates
    rate: Value


def _site_model(context: Context, node: Node) -> SiteModel:
    rate: Value = 1.0
    if role := node.role("substitutionRate", "mutationRate", "relativeRate"):
        weight = role.positive("weight", 1.0) if role.tag == "relativerate" else 1.0
        rate = product(context.value(role, POSITIVE), weight)
    categories, shape = node.integer("categories", 0, 0), node.role("gammaShape")
    if shape:
        shape.only(discretization="equal")
        node.only(discretization="equal")
        categories = categories or shape.integer("gammaCategories")
    proportion = node.role("proportionInvariant")
    if proportion and context.is_beast_x:
        context.notice(
            "Invariant sites follow BEAST 1.10: a proportion p has rate 0, and the mean rate is 1. BEAST X 10.5.0"
            " weights and scales the rate classes differently, so its estimates can differ."
        )
    rates = SiteRates(
        categories if shape else 1,
        context.value(shape, POSITIVE) if shape else 1.0,
        context.value(proportion, UNIT) if proportion else 0.0,
    )
    holder = node.role("substitutionModel")
    return SiteModel(holder.sole() if holder else None, rates, rate)


SITE_MODELS = Table({"siteModel": _site_model, "gammaSiteRateModel": _site_model})
