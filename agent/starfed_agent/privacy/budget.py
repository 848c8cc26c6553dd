"""A site's privacy account. Noise is OpenDP's discrete Gaussian, from the system's randomness.

Each release is one file, which holds its charge and its noisy values. The charge is thus on disk before the reply
leaves, and a request that comes again gets the same values for nothing.
"""

import hashlib
import math
from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from starfed_core.base.arrays import Vector
from starfed_core.base.errors import BadMessage, InputError, Outage, missing_extra
from starfed_core.job.data_table import Selection
from starfed_core.job.tables import Privacy
from starfed_core.maths.concentrated import epsilon_of, rho_of
from starfed_core.protocol.documents import Document
from starfed_core.protocol.operations.noisy import IntegerSums
from starfed_proto.storage import (
    Damaged,
    make_folder,
    read_sealed,
    sync_folder,
    vector_from_text,
    vector_to_text,
    write_sealed,
)

_SLACK = 1e-9
"""The noise is this much wider than needed, so that rounding never takes a job's parts past its whole."""
_LEAST_SHARE = 1e-4
CHANGED_IN_PRIVATE_FIT = (
    "its data has changed since this private fit began, and the fit cannot blend two versions; start a new one"
)


def _opendp() -> Any:
    try:
        from opendp import combinators, domains, measurements, metrics, mod
    except ImportError:
        raise missing_extra("privacy", "a private fit") from None
    mod.enable_features("contrib")
    return SimpleNamespace(domains=domains, measurements=measurements, metrics=metrics, combinators=combinators)


def gaussian(sensitivity: float, rho: float) -> Any:
    """A measurement on vectors of integers that costs at most rho."""
    dp = _opendp()
    space = dp.domains.vector_domain(dp.domains.atom_domain(T="i64")), dp.metrics.l2_distance(T="f64")
    return dp.measurements.make_gaussian(*space, scale=sensitivity / math.sqrt(2 * rho) * (1 + _SLACK))


@lru_cache(maxsize=64)
def confirmed_rho(epsilon: float, delta: float) -> float:
    rho = rho_of(epsilon, delta)
    if _opendp().combinators.make_zCDP_to_approxDP(gaussian(1.0, rho)).map(1.0).epsilon(delta) > epsilon:
        raise InputError(f"OpenDP does not confirm the accounting for epsilon {epsilon:g} and delta {delta:g}")
    return rho


class _Release(Document):
    job: str
    rho: Annotated[float, Field(ge=0)]
    values: str
    data: dict[str, str] = {}
    """The version of the data under each of the job's fits so far, by a digest of that fit's [data]."""


class Account:
    def __init__(self, folder: Path | None = None, budget: Privacy | None = None) -> None:
        """Without a folder it lasts as long as the process. Without a budget it holds each job to its own epsilon."""
        self._folder, self.budget = folder and folder / "budget", budget
        self._by_job: defaultdict[str, float] = defaultdict(float)
        self._in_memory: dict[str, _Release] = {}
        self._versions: defaultdict[str, dict[str, str]] = defaultdict(dict)
        self._unwritten: dict[str, _Release] = {}
        for name in _releases_in(self._folder) if self._folder else ():
            if release := self._read(name):
                self._by_job[release.job] += release.rho
                self._versions[release.job] |= release.data

    def hold_to(self, job: str, selection: Selection, version: str) -> None:
        """Stored releases are those of the old data, and a fit that went on would blend the two."""
        if (
            self._versions[job].setdefault(
                hashlib.sha256(selection.model_dump_json().encode()).hexdigest()[:16], version
            )
            != version
        ):
            raise InputError(CHANGED_IN_PRIVATE_FIT)

    def spent(self, without: str | None = None) -> float:
        return math.fsum(rho for job, rho in self._by_job.items() if job != without)

    def check_affordable(self, job: str, privacy: Privacy) -> None:
        """All of the job, so that it is not cut off half way."""
        assert privacy.epsilon is not None
        rho = confirmed_rho(privacy.epsilon, privacy.delta)
        if self.budget and self.spent(without=job) + rho > confirmed_rho(self.budget.epsilon, self.budget.delta):
            left = max(rho_of(self.budget.epsilon, self.budget.delta) - self.spent(without=job), 0.0)
            raise InputError(
                f"the job would overspend this site's privacy budget (rules.epsilon), which has room for an epsilon of "
                f"{math.floor(1000 * epsilon_of(left, privacy.delta)) / 1000:g} at this delta"
            )

    def statement(self, job: str, privacy: Privacy) -> str:
        cost = f"It would spend epsilon {privacy.epsilon:g} at delta {privacy.delta:g}"
        if self.budget is None:
            return f"{cost}. This site has no lifetime budget."
        before = self.spent(without=job)
        used, after = (
            epsilon_of(rho, self.budget.delta) for rho in (before, before + rho_of(privacy.epsilon, privacy.delta))
        )
        return (
            f"{cost}, which takes this site's total from {used:.3g} to {after:.3g} of its lifetime budget of "
            f"{self.budget.epsilon:g} at delta {self.budget.delta:g}."
        )

    def release(self, job: str, privacy: Privacy, request: bytes, share: float, sums: IntegerSums) -> Vector:
        name = hashlib.sha256(job.encode() + request).hexdigest()[:32]
        if known := self._read(name):
            return vector_from_text(known.values)
        self._unwritten[name] = release = self._unwritten.get(name) or self._draw(job, privacy, share, sums)
        self._write(name, release)  # if it fails, the same values wait for the next attempt
        return vector_from_text(self._unwritten.pop(name).values)

    def _draw(self, job: str, privacy: Privacy, share: float, sums: IntegerSums) -> _Release:
        self.check_affordable(job, privacy)
        if not _LEAST_SHARE <= share <= 1:
            raise BadMessage("its share of the budget is out of range")
        whole = confirmed_rho(privacy.epsilon, privacy.delta)
        measurement = gaussian(sums.sensitivity, share * whole)
        if self._by_job[job] + (rho := float(measurement.map(sums.sensitivity))) > whole:
            raise InputError("the server asks for more than the job's epsilon allows")
        values: Vector = np.array(measurement(sums.values.tolist()), dtype=float) * sums.unit
        self._by_job[job] += rho
        return _Release(job=job, rho=rho, values=vector_to_text(values), data=self._versions[job])

    def _read(self, name: str) -> _Release | None:
        try:
            return (
                read_sealed(self._folder / f"{name}.release", "release", _Release)
                if self._folder
                else self._in_memory.get(name)
            )
        except Damaged as error:
            raise InputError(
                "its privacy account is damaged, so what it has spent is unknown", f"{error}; restore it"
            ) from None

    def _write(self, name: str, release: _Release) -> None:
        if self._folder is None:
            self._in_memory[name] = release
            return
        try:
            if not self._folder.exists():
                make_folder(self._folder)
                sync_folder(self._folder.parent)
            write_sealed(self._folder / f"{name}.release", "release", release, 0o600)
        except InputError as error:
            raise Outage("it cannot record the charge to its privacy budget, so it sends nothing", str(error)) from None


def _releases_in(folder: Path) -> list[str]:
    """`Path.glob` would take a folder that cannot be listed for an empty one, and so the budget for unspent."""
    try:
        return sorted(path.stem for path in folder.iterdir() if path.suffix == ".release")
    except FileNotFoundError:
        return []
    except OSError as error:
        raise InputError(
            f"cannot list {folder}, so the privacy budget that is spent is unknown: {error.strerror}"
        ) from None
