"""The five papers' experiments, rerun. docs/measurements/papers.md holds the results."""
