"""The noise model, and how it is read from a scan."""
