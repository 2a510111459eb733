"""The five papers' experiments, rerun. docs/papers.md describes them and holds the results."""
