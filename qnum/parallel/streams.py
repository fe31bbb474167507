"""Random numbers that depend on a seed and a key, and not on who draws them."""

import numpy as np


def generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
