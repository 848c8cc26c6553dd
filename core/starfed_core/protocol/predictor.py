"""What a site needs from the server to work out `fitted(NAME)`. All else it takes from the job."""

from typing import Self

from pydantic import model_validator

from starfed_core.protocol.documents import Cell, Design, Document, SharedLabels


class Predictor(Document):
    """On the data's own scale."""

    design: Design = Design()
    intercept: float = 0.0
    coefficients: list[float] = []
    constants: dict[str, list[float]] = {}
    value_labels: dict[str, SharedLabels] = {}
    left_out: list[Cell] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.design.indices or len(self.coefficients) != self.design.width:
            raise ValueError("its coefficients are not those of its terms")
        if any(len(each) < 2 for each in self.constants.values()) or not all(self.left_out):
            raise ValueError("a constant or a cell is incomplete")
        return self
