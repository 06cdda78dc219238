"""Two R-trees behind one interface."""

from index_store.trees.base import Tree
from index_store.trees.packed import PackedTree
from index_store.trees.rstar import RStarTree

TREES: dict[str, type[Tree]] = {"packed": PackedTree, "rstar": RStarTree}

__all__ = ["TREES", "PackedTree", "Tree"]
