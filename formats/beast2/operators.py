"""What the operators move. Nothing else about them matters here."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from phylovi_tf.formats.beast2.classes import unsupported
from phylovi_tf.formats.beast2.graph import Node
from phylovi_tf.formats.problems import Problems

# For each class, the effects on each of its inputs.
#   On a parameter: walk (each element anywhere), scale (each, keeping its sign), joint (all by one factor), exchange
#   (keeping a weighted sum), swap.  On a tree: topology, nodes (heights below the root), root, joint, tips, scale-tips.
_SCALE = {"parameter": "scale", "tree": "root"}
_WALK = {"parameter": "walk"}
_UP_DOWN = {"up": "joint", "down": "joint"}
_EXCHANGE = {"parameter": "exchange", "intparameter": "exchange"}
OPERATORS = {
    "ScaleOperator": _SCALE,
    "BactrianScaleOperator": _SCALE,
    "RealRandomWalkOperator": _WALK,
    "BactrianRandomWalkOperator": _WALK,
    "BactrianIntervalOperator": _WALK,
    "IntRandomWalkOperator": _WALK,
    "IntUniformOperator": _WALK,
    "UniformOperator": _WALK,
    "SliceOperator": _WALK,
    "SampleFromPriorOperator": _WALK,
    "SwapOperator": {"parameter": "swap", "intparameter": "swap"},
    "UpDownOperator": _UP_DOWN,
    "BactrianUpDownOperator": _UP_DOWN,
    "DeltaExchangeOperator": _EXCHANGE,
    "BactrianDeltaExchangeOperator": _EXCHANGE,
    "Uniform": {"tree": "nodes"},
    "BactrianNodeOperator": {"tree": "nodes"},
    "EpochFlexOperator": {"tree": "nodes root"},
    "TreeStretchOperator": {"tree": "joint", "meanRate": "joint"},
    "IntervalScaleOperator": {"tree": "joint", **_UP_DOWN},
    "SubtreeSlide": {"tree": "topology nodes root"},
    "BactrianSubtreeSlide": {"tree": "topology nodes root"},
    "Exchange": {"tree": "topology"},
    "WilsonBalding": {"tree": "topology nodes"},
    "TipDatesRandomWalker": {"tree": "tips"},
    "BactrianTipDatesRandomWalker": {"tree": "tips"},
    "TipDatesScaler": {"tree": "scale-tips"},
    "InConstantDistanceOperator": {"tree": "nodes", "rates": "scale", "quantiles": "walk"},
    "SimpleDistance": {"tree": "root", "rates": "joint", "quantiles": "joint"},
    "SmallPulley": {"rates": "joint", "quantiles": "joint"},
    "UcldScalerOperator": {"stdev": "scale", "rates": "joint", "quantiles": "joint"},
    "NEROperator": {"tree": "topology", "rates": "joint", "quantiles": "joint"},
    "MetaNEROperator": {"tree": "topology", "rates": "joint", "quantiles": "joint"},
}
WRAPPERS = ("AdaptableOperatorSampler", "JointOperator")
MULTIVARIATE = "AdaptableVarianceMultivariateNormalOperator"
_TRANSFORMS = {
    "Transform$NoTransform": "walk",
    "Transform$NoTransformMultivariable": "walk",
    "Transform$LogTransform": "scale",
    "Transform$LogitTransform": "scale",
    "Transform$LogConstrainedSumTransform": "exchange",
}
COMPOUND = {"CompoundRealParameter": "parameter", "CompoundValuable": "var"}
TREES = ("Tree", "RandomTree", "ClusterTree", "TreeParser", "CalibratedYuleInitialTree")


@dataclass(frozen=True)
class Move:
    operator: Node  # or the transform within it
    effect: str
    targets: tuple[Node, ...]


def members(targets: list[Node]) -> tuple[Node, ...]:
    """The targets, with each compound parameter replaced by its parts."""
    found: dict[Node, None] = {}
    pending = targets[::-1]
    while pending:
        target = pending.pop()
        if target not in found and target.kind in COMPOUND:
            pending += reversed(target.children(COMPOUND[target.kind]))
        found[target] = None
    return tuple(target for target in found if target.kind not in COMPOUND)


def _multivariate(operator: Node) -> Iterator[Move]:
    for transform in operator.children("transformations"):
        if transform.name not in _TRANSFORMS:
            raise unsupported(transform, "a transform")
        targets = members(transform.children("f"))
        yield Move(transform, "root", tuple(target for target in targets if target.kind in TREES))
        yield Move(transform, _TRANSFORMS[transform.name], tuple(t for t in targets if t.kind not in TREES))


def _moves(operator: Node) -> Iterator[Move]:
    if operator.name == MULTIVARIATE:
        yield from _multivariate(operator)
        return
    # ORC has one narrow-exchange class for each set of distances that it keeps: NEROperator_dAE_dBE_dCE, ...
    effects = OPERATORS.get(operator.name.partition("_")[0])
    if effects is None:
        raise unsupported(operator, "an unknown operator")
    for name in ("indicator", "filter"):
        if operator.has(name):
            raise operator.error(f"moves only what its {name} selects, which is not supported", f"Remove the {name}.")
    if effects is _SCALE and operator.flag("scaleAll") and not operator.flag("scaleAllIndependently"):
        effects = {**effects, "parameter": "joint"}
    elif effects is _UP_DOWN and operator.flag("elementWise"):
        effects = dict.fromkeys(effects, "scale")
    targets: dict[str, list[Node]] = {}
    for name, words in effects.items():
        for effect in words.split():
            targets.setdefault(effect, []).extend(operator.children(name))
    for effect, nodes in targets.items():
        yield Move(operator, effect, members(nodes))


def _scheduled(run: Node) -> list[Node]:
    """The operators that can be chosen. A JointOperator runs all of its own, whatever their weights."""
    holders = [run, *run.children("operatorschedule")]
    for holder in holders:
        if holder is not run and holder.number("weight", 100) <= 0:
            raise holder.error("has weight 0, which is not supported", "Remove its operators instead.")
        holders += [schedule for schedule in holder.children("subschedule") if schedule not in holders]
    listed = dict.fromkeys(operator for holder in holders for operator in holder.children("operator"))
    operators = [operator for operator in listed if operator.number("weight", 1) > 0 or operator.flag("dimensional")]
    seen = set(operators)
    for operator in operators:
        for inner in operator.children("operator") if operator.name in WRAPPERS else ():
            if inner not in seen and (operator.name == "JointOperator" or inner.number("weight", 1) > 0):
                seen.add(inner)
                operators.append(inner)
    return [operator for operator in operators if operator.name not in WRAPPERS]


def read_moves(run: Node, problems: Problems) -> list[Move]:
    state = run.optional("state")
    listed = None if state is None else set(members(state.children("stateNode")))
    moves: list[Move] = []
    for operator in _scheduled(run):
        with problems.collecting():
            own = [move for move in _moves(operator) if move.targets]
            moves += own
            targets = [target for move in own for target in move.targets]
            if targets and not any(target.flag("estimate", True) for target in targets):
                raise operator.error(f'moves only {targets[0]}, which has estimate="false"', "Remove one or the other.")
            for target in targets:
                if listed is not None and target not in listed:
                    raise operator.error(f"moves {target}, which is not in the <state>", "List it there.")
    return moves
