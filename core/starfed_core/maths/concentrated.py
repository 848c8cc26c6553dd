"""From epsilon and delta to zero-concentrated differential privacy, in which Gaussian releases simply add up.

The conversion is that of Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential Privacy". The server
uses it to know the noise's size, and each site has OpenDP confirm it before any release.
"""

import math
from functools import lru_cache

import numpy as np

_ORDERS = 1 + np.logspace(-4, 7, 4000)


def epsilon_of(rho: float, delta: float) -> float:
    """Every Renyi order gives a valid bound, so a grid of them errs on the safe side."""
    bounds = _ORDERS * rho + np.log1p(-1 / _ORDERS) - (math.log(delta) + np.log(_ORDERS)) / (_ORDERS - 1)
    return max(float(bounds.min()), 0.0) if rho else 0.0


@lru_cache(maxsize=64)
def rho_of(epsilon: float, delta: float) -> float:
    slack = epsilon - np.log1p(-1 / _ORDERS) + (math.log(delta) + np.log(_ORDERS)) / (_ORDERS - 1)
    return float((slack / _ORDERS).max()) * (1 - 1e-6)
