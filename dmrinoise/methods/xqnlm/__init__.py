"""Non-local means in x-q space (Chen et al. 2016 and 2019): x is a voxel, q a diffusion encoding.

``method`` holds the parameters, and ``moments`` describes a patch in q-space. The default variant,
"guided", hands ``features`` to ``methods/default``. The published ones run ``filters``, whose inner
loops are in ``matching``.
"""

from dmrinoise.methods.xqnlm.method import XqNlm

__all__ = ["XqNlm"]
