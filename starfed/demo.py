"""The demo's sites and job."""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np

from starfed_core.results.display.page import csv_text
from starfed_proto.storage import make_folder, write_atomically
from starfed_simulation.breast_cancer import load_breast_cancer

SITES = {"north": 0.4, "east": 0.3, "south": 0.2, "west": 0.1}
FEATURES = ["mean radius", "mean texture", "mean smoothness", "mean concavity", "mean symmetry"]


def write_sites(path_of: dict[str, Path]) -> None:
    data = load_breast_cancer("the demo's data")
    order = np.random.default_rng(0).permutation(len(data.features))
    cuts = (np.cumsum(list(SITES.values()))[:-1] * len(order)).astype(int)
    for site, rows in zip(SITES, np.split(order, cuts), strict=True):
        table = [[*data.features[row].tolist(), "benign" if data.is_benign[row] else "malignant"] for row in rows]
        make_folder(path_of[site].parent)
        write_atomically(path_of[site], csv_text([*data.feature_names, "diagnosis"], table).encode())


def _job(data: str = "", network: str = "") -> bytes:
    return f'[data]\n{data}label = "diagnosis"\nfeatures = {json.dumps(FEATURES)}\n{network}'.encode()


def prepare_local(folder: Path) -> Path:
    write_sites({site: folder / f"{site}.csv" for site in SITES})
    write_atomically(folder / "job.toml", _job(data=f"files = {json.dumps([f'{site}.csv' for site in SITES])}\n"))
    return folder / "job.toml"


def prepare_cluster(folder: Path, host: str) -> None:
    """A subfolder for each machine, with only its own data and key. The authority's key is thrown away."""
    from starfed_server.authority import Authority

    write_sites({site: folder / site / "data.csv" for site in SITES})
    make_folder(folder / "server")
    network = f"\n[network]\nagents = {json.dumps(list(SITES))}\ntimeout = 1.0\n"
    write_atomically(folder / "server" / "job.toml", _job(network=network))
    with tempfile.TemporaryDirectory() as scratch:
        authority = Authority(Path(scratch))
        for bundle in [authority.issue_server([host, "localhost"]), *map(authority.issue_agent, SITES)]:
            shutil.copytree(bundle, folder / bundle.name / "tls", dirs_exist_ok=True)
