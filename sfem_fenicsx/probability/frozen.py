"""Random choices that are part of a method, and so of every sample."""

import numpy as np


def frozen_generator(seed: int) -> np.random.Generator:
    """The generator from which a method makes its fixed choices."""
    return np.random.Generator(np.random.PCG64(seed))
