"""Blocks and constraints, as NumPy .npz files."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from starfed_core.base.arrays import Matrix
from starfed_core.base.errors import InputError, listing
from starfed_core.solvers.problems.server_data import Constraint


def read_arrays(path: Path, required: str, known: tuple[str, ...]) -> dict[str, Matrix]:
    try:
        with path.open("rb") as file:
            stored = np.load(file, allow_pickle=False)
            arrays = {name: np.asarray(stored[name], dtype=float) for name in stored.files}
    except (OSError, ValueError, TypeError, EOFError, AttributeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path.name} is not an .npz file of numbers", str(error)[:200]) from None
    if required not in arrays or set(arrays) - set(known):
        raise InputError(f"{path.name} must hold {required!r} and at most {listing(known)}; it holds {listing(arrays)}")
    for name, array in arrays.items():
        if not array.size or not np.isfinite(array).all():
            raise InputError(f"{path.name}: {name} is empty or holds NaN or infinity")
    return arrays


def check_cost(source: str, arrays: dict[str, Matrix], size: int) -> None:
    """P and q, of `x' P x / 2 + q' x`."""
    _check_shapes(source, arrays, {"P": (size, size), "q": (size,)})
    if (quadratic := arrays.get("P")) is not None:
        noise = 1e-10 * np.abs(quadratic).max()
        if np.abs(quadratic - quadratic.T).max() > noise or np.linalg.eigvalsh(quadratic)[0] < -noise:
            raise InputError(f"{source}: P must be symmetric and positive semidefinite")


def _check_shapes(source: str, arrays: dict[str, Matrix], shapes: dict[str, tuple[int, ...]]) -> None:
    for name, shape in shapes.items():
        if name in arrays and arrays[name].shape != shape:
            raise InputError(f"{source}: {name} has shape {arrays[name].shape}, not {shape}")


def read_block(path: Path) -> dict[str, Matrix]:
    arrays = read_arrays(path, "A", ("A", "P", "q"))
    if arrays["A"].ndim != 2:
        raise InputError(f"{path.name}: A must be a matrix")
    check_cost(path.name, arrays, arrays["A"].shape[1])
    return arrays


def read_constraint(path: Path) -> Constraint:
    arrays = read_arrays(path, "b", ("b", "A", "P", "q"))
    size = arrays["b"].size
    _check_shapes(path.name, arrays, {"b": (size,), "A": (size, size)})
    check_cost(path.name, arrays, size)
    return Constraint(arrays["b"], arrays.get("A"), arrays.get("P"), arrays.get("q"))
