"""Which sites answer by files, and which jobs they can take."""

from collections.abc import Collection, Iterable
from pathlib import Path

from starfed_core.base.errors import InputError, listing, suggestion
from starfed_core.job.tables import Job


def folders_by_site(entries: Iterable[str], sites: Collection[str], has_tls: bool) -> dict[str, Path]:
    """From the values of `--exchange`."""
    folders: dict[str, Path] = {}
    for entry in entries:
        name, _, folder = entry.partition("=")
        if not (name and folder):
            raise InputError(f"--exchange takes NAME=FOLDER, such as east=to-carry/east, not {entry!r}")
        if name not in sites:
            raise InputError(f"--exchange names {name!r}, which no --site does{suggestion(name, sites)}")
        if name in folders or Path(folder).resolve() in map(Path.resolve, folders.values()):
            raise InputError(f"--exchange {entry}: each site has one folder, and each folder one site")
        folders[name] = Path(folder)
    if folders and not has_tls:
        raise InputError("--exchange needs --tls, whose keys sign and encrypt the files; see `starfed certs`")
    return folders


def check_job_by_files(job: Job, by_files: list[str]) -> None:
    """A new process answers each file, so nothing that a site holds only in memory outlasts one request."""
    if by_files and job.privacy.secure_sums:
        cause = "secure sums, whose keys are never stored"
    elif by_files and job.data.partition != "rows":
        cause = f"a split by {job.data.partition}, whose method needs each site to stay up between its steps"
    else:
        return
    raise InputError(f"a site that answers by files cannot take {cause}; this job has {listing(by_files)}")
