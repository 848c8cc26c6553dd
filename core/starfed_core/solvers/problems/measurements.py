"""The least curvature, measured once and kept while the point stays near."""

import math
from dataclasses import dataclass

from starfed_core.base.arrays import Mask, Matrix, Vector


@dataclass
class Measurements:
    """What has been measured of one problem."""

    doubts: int = 0
    """Verdicts that were within the tolerance, but could not rule out a separation without a probe."""
    probed_curvature: float = 0.0
    """What the last probe found, against the design's Gram matrix."""
    moving_step: float = math.inf
    """The length of the last Newton step that was found to move some row."""
    level_tries: int = 0
    """How often the sites were asked whether a level's own slopes separate its rows."""
    is_separation_proven: bool = False
    vanished: Vector | None = None
    """Under separation: a direction in which every coefficient that grows without end takes part."""
    least_curvature: float | None = None
    """Against the Hessian's diagonal."""
    is_definite: bool = False
    point: Vector | None = None
    coordinates: Mask | None = None
    """Where, and over which coordinates, that was measured."""
    floor: Matrix | None = None
    """The last one under the Hessian. It only foretells, since a verdict takes that of its own point."""
    steps_for_floor: int = 0
    fruitless_floors: int = 0
    has_left_floors: bool = False

    def leave_floors(self) -> None:
        self.floor, self.has_left_floors = None, True

    def forget_curvature(self) -> None:
        self.point, self.is_definite = None, False
