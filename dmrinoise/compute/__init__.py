"""Threads, compiled kernels, patches and tiles: numerical tools that know nothing of MRI."""
