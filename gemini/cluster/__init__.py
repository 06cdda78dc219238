"""One exact index over many machines, on Dask distributed."""

from gemini.cluster.sharded import ShardedIndex

__all__ = ["ShardedIndex"]
