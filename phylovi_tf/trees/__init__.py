"""Trees as index arrays."""

from phylovi_tf.trees.tree import Tree, WeightedTopologies, children_of, clade_masks, from_joins, unroot
