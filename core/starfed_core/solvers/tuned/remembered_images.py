"""What the server remembers of one site's directions: their images, in a bounded space."""

import numpy as np

from starfed_core.base.arrays import Matrix, Vector, mix_in_place
from starfed_core.base.errors import BadMessage
from starfed_core.protocol.operations.blocks.directions import ProposedDirection
from starfed_core.protocol.slots import sized

_RECENT_STEPS = 4


class RememberedImages:
    def __init__(self, rows: int, room: int) -> None:
        self._store, self._count, self._room = np.empty((room, rows)), 0, room
        self._steps = np.zeros((0, 0))
        """The weights of the last few steps."""
        self.kept: Matrix | None = None
        """What the next request tells the site to keep."""

    @property
    def images(self) -> Matrix:
        return self._store[: self._count]

    def plan(self, weights: Vector | None) -> None:
        """Before a step. A full memory keeps the last steps, as conjugate gradients do, and the newest directions."""
        if weights is not None and weights.any():
            self._steps = np.vstack([self._steps, weights / np.linalg.norm(weights)])[-_RECENT_STEPS:]
        self.kept = None
        if self._count >= self._room:
            steps = self._steps[-max(self._room // 4, 1) :]
            newest = np.eye(self._count)[self._count - self._room // 2 :]
            self.kept = np.linalg.qr(np.vstack([newest, steps]).T)[0].T

    def check(self, reply: ProposedDirection) -> None:
        count = 0 if reply.has_forgotten else self._count if self.kept is None else len(self.kept)
        count += reply.new_image is not None
        sized("its own step", reply.own_step, count)
        free = len(sized("the slope", reply.slope, count) if reply.face is None else reply.slope)
        if reply.face is not None:
            sized("the face", reply.face, free * count)
        if free > count or (reply.bending is not None and reply.bending.size != free):
            raise BadMessage("its cost's derivatives do not fit its face")

    def take(self, reply: ProposedDirection) -> None:
        if reply.has_forgotten:
            self._count, self._steps = 0, np.zeros((0, 0))
        elif self.kept is not None:
            self._count, self._steps = len(mix_in_place(self.images, self.kept)), self._steps @ self.kept.T
        if reply.new_image is not None:
            self._store[self._count], self._count = reply.new_image, self._count + 1
            self._steps = np.pad(self._steps, ((0, 0), (0, 1)))
        self._room = min(len(self._store), max(int(reply.room), 4))
