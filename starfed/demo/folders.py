"""The files that the demo's machines need: data, jobs, site files and certificates."""

import tempfile
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from pathlib import Path

from starfed.demo.data import COLUMN_SITES, ROW_SITES, write_column_sites, write_row_sites
from starfed.demo.fits import DEFAULT, FITS, LABELS_FILE, toml_keys
from starfed_proto.storage import make_folder, make_key_folder, write_atomically

ANALYST = "analyst"
_SITE_THAT_ASKS, _PORT = "north", 7461


def prepare_local(folder: Path) -> None:
    path_of = {site: folder / f"{site}.csv" for site in (*ROW_SITES, *COLUMN_SITES)}
    write_row_sites(path_of)
    write_column_sites(path_of, folder / LABELS_FILE)
    for fit in FITS:
        write_atomically(folder / fit.job_file, fit.job(data={"files": [path_of[site].name for site in fit.sites]}))


def prepare_cluster(folder: Path, host: str, with_papers: bool = False) -> None:
    """A subfolder for each machine, with only its own data and key."""
    fits, server = FITS if with_papers else [DEFAULT], folder / "server"
    path_of = {site: folder / site / "data.csv" for fit in fits for site in fit.sites}
    write_row_sites(path_of)
    if with_papers:
        write_column_sites(path_of, server / LABELS_FILE)
    make_folder(server)
    for fit in fits:
        write_atomically(server / fit.job_file, fit.job(network={"agents": fit.sites, "timeout": 1.0}))
    _issue_bundles(folder, [host, "localhost"], path_of)


def prepare_study(folder: Path, host: str) -> None:
    """The same for a hub, standing sites and an analyst. What is there stays, since it may be in use, or edited."""
    hosts = list(dict.fromkeys([host, "localhost", "127.0.0.1"]))
    if not _has_bundles(folder, hosts):
        _issue_bundles(folder, hosts, ROW_SITES, has_analyst=True)
    write_row_sites({site: path for site in ROW_SITES if not (path := folder / site / "data.csv").exists()})
    files = {folder / site / "site.toml": _site_file(site, host) for site in ROW_SITES}
    for path, content in (files | {folder / ANALYST / DEFAULT.job_file: DEFAULT.job()}).items():
        if not path.exists():
            write_atomically(path, content)


def _site_file(site: str, host: str) -> bytes:
    server = f"[{host}]:{_PORT}" if ":" in host else f"{host}:{_PORT}"
    keys = {"name": site, "server": server, "tls": "tls", "state": "state", "data": "data.csv"}
    keys["approve"] = "ask" if site == _SITE_THAT_ASKS else "rules"
    return toml_keys(keys).encode()


def _issue_bundles(folder: Path, hosts: list[str], sites: Collection[str], has_analyst: bool = False) -> None:
    """The authority's key is thrown away, so all are made at once."""
    from starfed_server.authority import Authority

    with tempfile.TemporaryDirectory() as scratch:
        authority = Authority(Path(scratch))
        bundles = [authority.issue_server(hosts), *map(authority.issue_agent, sites)]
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

    bundles = [folder / holder / "tls" for holder in ("server", *ROW_SITES, ANALYST)]
    try:
        authorities = {(bundle / "ca.pem").read_bytes() for bundle in bundles}
        hubs = x509.load_pem_x509_certificate((bundles[0] / "cert.pem").read_bytes())
        names = hubs.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except OSError, ValueError, x509.ExtensionNotFound:
        return False
    is_whole = all((bundle / name).exists() for bundle in bundles for name in ("key.pem", "cert.pem"))
    will_last = hubs.not_valid_after_utc > datetime.now(UTC) + timedelta(days=1)
    return is_whole and will_last and len(authorities) == 1 and set(hosts) <= {str(name.value) for name in names}
