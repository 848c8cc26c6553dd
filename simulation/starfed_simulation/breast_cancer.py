"""The Wisconsin breast cancer data (Wolberg, Street and Mangasarian), for the demo and one benchmark.

It comes from scikit-learn. The container image does without that package and keeps a copy of the data, which
`python -m starfed_simulation.breast_cancer` writes into the Python environment.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.arrays import Mask, Matrix
from starfed_core.base.errors import missing_extra

_COPY = Path(sys.prefix) / "share" / "starfed" / "breast-cancer.npz"


class BreastCancer(NamedTuple):
    features: Matrix
    is_benign: Mask
    feature_names: NDArray[np.str_]


def load_breast_cancer(purpose: str) -> BreastCancer:
    if _COPY.exists():
        with np.load(_COPY) as arrays:
            return BreastCancer(**arrays)
    try:
        from sklearn.datasets import load_breast_cancer
    except ImportError:
        raise missing_extra("demo", purpose) from None
    data = load_breast_cancer()
    return BreastCancer(data.data, data.target == 1, data.feature_names)


if __name__ == "__main__":
    _COPY.parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(_COPY, **load_breast_cancer("a copy of the demo's data")._asdict())
