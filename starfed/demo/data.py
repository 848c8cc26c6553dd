"""The demo's data, split among sites by rows or by columns."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from starfed_core.display.page import csv_text
from starfed_proto.storage import make_folder, write_atomically
from starfed_simulation.breast_cancer import load_breast_cancer

ID, LABEL = "patient", "diagnosis"
_RADIUS, _TEXTURE, _SYMMETRY = FEATURES = ["mean radius", "mean texture", "mean symmetry x100"]
"""A unit of each is about a third of its standard deviation, so that its odds ratio can be read."""
ROW_SITES = {"north": 0.4, "east": 0.3, "south": 0.2, "west": 0.1}
COLUMN_SITES = {"shape": [_RADIUS, _SYMMETRY], "texture": [_TEXTURE]}

type _Columns = dict[str, NDArray[Any]]


def write_row_sites(path_of: Mapping[str, Path]) -> None:
    columns = _all_columns()
    order = np.random.default_rng(0).permutation(len(columns[LABEL]))
    cuts = (np.cumsum(list(ROW_SITES.values()))[:-1] * len(order)).astype(int)
    for site, rows in zip(ROW_SITES, np.split(order, cuts), strict=True):
        if site in path_of:
            _write(path_of[site], {name: values[rows] for name, values in columns.items()})


def write_column_sites(path_of: Mapping[str, Path], labels: Path) -> None:
    columns = _all_columns()
    ids: _Columns = {ID: np.arange(1, len(columns[LABEL]) + 1)}
    for site, names in COLUMN_SITES.items():
        _write(path_of[site], ids | {name: columns[name] for name in names})
    _write(labels, ids | {LABEL: columns[LABEL]})


def _all_columns() -> _Columns:
    data = load_breast_cancer("the demo's data")
    columns: _Columns = dict(zip(data.feature_names.tolist(), data.features.T, strict=True))
    columns[_SYMMETRY] = np.round(100 * columns["mean symmetry"], 6)
    return columns | {LABEL: np.where(data.is_benign, "benign", "malignant")}


def _write(path: Path, columns: _Columns) -> None:
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    make_folder(path.parent)
    write_atomically(path, csv_text(list(columns), rows).encode())
