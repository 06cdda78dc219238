"""What the benchmarks share: timing, data sets, peers and the true answers."""
