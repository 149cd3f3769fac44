"""Random draws that several kinds of data share."""

import math

import numpy as np

Rng = np.random.Generator


def log_uniform(rng: np.random.Generator, least: float, most: float) -> float:
    return math.exp(rng.uniform(math.log(least), math.log(most)))
