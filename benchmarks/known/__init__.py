"""Random problems whose answers are known, for `benchmarks.stress`."""
