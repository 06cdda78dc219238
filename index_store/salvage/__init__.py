"""Copying all that is whole out of a damaged collection, which is only read."""

from index_store.salvage.copy import SalvageReport, salvage

__all__ = ["SalvageReport", "salvage"]
