"""Each paper's main synthetic experiment, rerun on our phantoms."""
