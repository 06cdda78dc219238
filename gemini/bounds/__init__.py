"""Lower bounds: what is fitted to a segment and proves that pruning loses nothing."""
