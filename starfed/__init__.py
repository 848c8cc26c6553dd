"""Fit one model to data that stays at its sites. Only the names listed here are public."""

import importlib
from typing import TYPE_CHECKING, Any

from starfed_core.base.version import VERSION

if TYPE_CHECKING:
    from starfed.api import Result, compare, describe, run, serve_agent, simulate
    from starfed.benchmarking import bench
    from starfed.estimators import StarfedClassifier as StarfedClassifier
    from starfed.estimators import StarfedRegressor as StarfedRegressor
    from starfed.predicting import predict
    from starfed.study import Hub
    from starfed_agent.sources.function import LocalFunction, SampleStream
    from starfed_core.base.errors import InputError
    from starfed_core.solvers.own.federation import Federation

__version__ = VERSION
# The two estimators are public too. They need an extra, so `import *` leaves them out.
__all__ = [
    "Federation",
    "Hub",
    "InputError",
    "LocalFunction",
    "Result",
    "SampleStream",
    "bench",
    "compare",
    "describe",
    "predict",
    "run",
    "serve_agent",
    "simulate",
]

# Imported on first use, so that the command line can set thread counts before NumPy loads.
_HOMES = {
    "starfed.api": ("Result", "compare", "describe", "run", "serve_agent", "simulate"),
    "starfed.predicting": ("predict",),
    "starfed.benchmarking": ("bench",),
    "starfed_core.solvers.own.federation": ("Federation",),
    "starfed.study": ("Hub",),
    "starfed.estimators": ("StarfedClassifier", "StarfedRegressor"),
    "starfed_agent.sources.function": ("LocalFunction", "SampleStream"),
    "starfed_core.base.errors": ("InputError",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'starfed' has no attribute {name!r}")
