"""The public functions: arrays or nibabel images in, and the same out. No argument is changed."""

from dmrinoise.api.denoising import gtv, lopdwi, lowrank, transform, xqnlm
from dmrinoise.api.noise import estimate_noise
from dmrinoise.api.tensors import tensor_nlm
from dmrinoise.errors import InputError
from dmrinoise.noise.model import Noise

__all__ = [
    "InputError",
    "Noise",
    "estimate_noise",
    "gtv",
    "lopdwi",
    "lowrank",
    "tensor_nlm",
    "transform",
    "xqnlm",
]
