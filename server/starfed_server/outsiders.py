"""Whom a hub shuts out though their certificates are good: revoked analysts, and sites that it no longer has."""

import logging
from collections.abc import Collection
from pathlib import Path

from starfed_core.base.errors import InputError, listing
from starfed_core.protocol.documents import Document
from starfed_proto.storage import Damaged, locked, read_sealed, write_sealed

log = logging.getLogger("starfed")


class _Names(Document):
    names: list[str] = []


def _read(path: Path) -> set[str]:
    try:
        return set((read_sealed(path, path.name, _Names) or _Names()).names)
    except Damaged as error:
        raise InputError(f"{error}; put it back, or remove it to forget the names in it") from None


def _write(path: Path, names: Collection[str]) -> None:
    write_sealed(path, path.name, _Names(names=sorted(names)))


class Revocations:
    """Kept in the hub's folder and read at each use, so that a running hub follows every change."""

    def __init__(self, folder: Path) -> None:
        self._path, self._fault = folder / "revoked", ""

    def change(self, analysts: Collection[str], is_undone: bool) -> set[str]:
        """Returns all who are revoked now."""
        with locked(self._path.with_name(".revoked.lock")):
            before = _read(self._path)
            if is_undone and (strangers := set(analysts) - before):
                raise InputError(f"the analyst {listing(sorted(strangers))} is not revoked")
            _write(self._path, after := before.difference(analysts) if is_undone else before.union(analysts))
        return after

    def current(self) -> set[str] | None:
        """None while the list cannot be read."""
        try:
            revoked, self._fault = _read(self._path), ""
        except InputError as error:
            if str(error) != self._fault:
                log.error("no analyst is admitted: %s", error)
            revoked, self._fault = None, str(error)
        return revoked

    def check(self, analyst: str) -> None:
        if (revoked := self.current()) is None:
            raise InputError("the hub's list of revoked analysts cannot be read; its log has the cause")
        if analyst in revoked:
            raise InputError(f"the hub has revoked the analyst {analyst!r}")


def former_sites(folder: Path, present: Collection[str], in_jobs: Collection[str]) -> set[str]:
    """It also notes the present ones. A scraper may have any name, so only this tells one from a site that has gone."""
    if (known := (noted := _read(folder / "sites")).union(present, in_jobs)) != noted:
        try:
            _write(folder / "sites", known)
        except InputError as error:  # a full disk must not stop the hub
            log.warning("%s", error)
    return known.difference(present)
