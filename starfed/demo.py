"""The demo's sites and job."""

import json
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from starfed_core.display.page import csv_text
from starfed_proto.storage import make_folder, make_key_folder, write_atomically
from starfed_simulation.breast_cancer import load_breast_cancer

SITES = {"north": 0.4, "east": 0.3, "south": 0.2, "west": 0.1}
FEATURES = ["mean radius", "mean texture", "mean smoothness", "mean concavity", "mean symmetry"]
ANALYST = "analyst"
_SITE_THAT_ASKS, _PORT = "north", 7461


def write_sites(path_of: dict[str, Path]) -> None:
    data = load_breast_cancer("the demo's data")
    order = np.random.default_rng(0).permutation(len(data.features))
    cuts = (np.cumsum(list(SITES.values()))[:-1] * len(order)).astype(int)
    for site, rows in zip(SITES, np.split(order, cuts), strict=True):
        if site not in path_of:
            continue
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
    """A subfolder for each machine, with only its own data and key."""
    write_sites({site: folder / site / "data.csv" for site in SITES})
    make_folder(folder / "server")
    network = f"\n[network]\nagents = {json.dumps(list(SITES))}\ntimeout = 1.0\n"
    write_atomically(folder / "server" / "job.toml", _job(network=network))
    _issue_bundles(folder, [host, "localhost"])


def prepare_study(folder: Path, host: str) -> None:
    """The same for a hub, standing sites and an analyst. What is there stays, since it may be in use, or edited."""
    hosts = list(dict.fromkeys([host, "localhost", "127.0.0.1"]))
    if not _has_bundles(folder, hosts):
        _issue_bundles(folder, hosts, has_analyst=True)
    write_sites({site: path for site in SITES if not (path := folder / site / "data.csv").exists()})
    files = {folder / site / "site.toml": _site_file(site, host) for site in SITES}
    for path, content in (files | {folder / ANALYST / "job.toml": _job()}).items():
        if not path.exists():
            write_atomically(path, content)


def _site_file(site: str, host: str) -> bytes:
    server = f"[{host}]:{_PORT}" if ":" in host else f"{host}:{_PORT}"
    keys = {"name": site, "server": server, "tls": "tls", "state": "state", "data": "data.csv"}
    keys["approve"] = "ask" if site == _SITE_THAT_ASKS else "rules"
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()).encode()


def _issue_bundles(folder: Path, hosts: list[str], has_analyst: bool = False) -> None:
    """The authority's key is thrown away, so all are made at once."""
    from starfed_server.authority import Authority

    with tempfile.TemporaryDirectory() as scratch:
        authority = Authority(Path(scratch))
        bundles = [authority.issue_server(hosts), *map(authority.issue_agent, SITES)]
        if has_analyst:
            bundles.append(authority.issue_agent(ANALYST, for_analyst=True))
        for bundle in bundles:
            make_key_folder(target := folder / bundle.name / "tls")
            # The authority comes last: it is the sign that a bundle is whole.
            for name, mode in (("key.pem", 0o600), ("cert.pem", 0o666), ("ca.pem", 0o666)):
                write_atomically(target / name, (bundle / name).read_bytes(), mode)


def _has_bundles(folder: Path, hosts: list[str]) -> bool:
    """Whether every machine has one, from one authority, and the hub's is for these hosts and will last."""
    from cryptography import x509

    bundles = [folder / holder / "tls" for holder in ("server", *SITES, ANALYST)]
    try:
        authorities = {(bundle / "ca.pem").read_bytes() for bundle in bundles}
        hubs = x509.load_pem_x509_certificate((bundles[0] / "cert.pem").read_bytes())
        names = hubs.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except OSError, ValueError, x509.ExtensionNotFound:
        return False
    is_whole = all((bundle / name).exists() for bundle in bundles for name in ("key.pem", "cert.pem"))
    will_last = hubs.not_valid_after_utc > datetime.now(UTC) + timedelta(days=1)
    return is_whole and will_last and len(authorities) == 1 and set(hosts) <= {str(name.value) for name in names}
