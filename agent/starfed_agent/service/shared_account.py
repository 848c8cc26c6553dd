"""A privacy account that several jobs draw on at once."""

import math
import threading
from pathlib import Path

from starfed_agent.privacy.budget import Account, confirmed_rho
from starfed_core.base.arrays import Vector
from starfed_core.job.tables import Privacy
from starfed_core.protocol.operations.noisy import IntegerSums


class SharedAccount(Account):
    """A fit that has begun holds all of its epsilon until it ends. Otherwise two could each spend a part of a budget
    that has room for one, and neither would finish."""

    def __init__(self, folder: Path, budget: Privacy | None) -> None:
        super().__init__(folder, budget)
        self._held: dict[str, tuple[str, float]] = {}
        """By job: the name that it is charged under, and its whole cost."""
        self._lock = threading.RLock()

    def hold(self, id: str, charged_as: str, privacy: Privacy) -> None:
        if privacy.epsilon:
            with self._lock:
                self._held[id] = charged_as, confirmed_rho(privacy.epsilon, privacy.delta)

    def let_go(self, id: str) -> None:
        with self._lock:
            self._held.pop(id, None)

    def spent(self, without: str | None = None) -> float:
        with self._lock:
            rests = (rho - self._by_job.get(job, 0.0) for job, rho in self._held.values() if job != without)
            return super().spent(without) + math.fsum(max(rest, 0.0) for rest in rests)

    def release(self, job: str, privacy: Privacy, request: bytes, share: float, sums: IntegerSums) -> Vector:
        with self._lock:
            return super().release(job, privacy, request, share, sums)
