"""All that an analysis leaves behind."""

from dataclasses import dataclass, field

from starfed_core.design.description import StudyDescription
from starfed_core.results.document import RunResult
from starfed_core.results.model import FittedModel
from starfed_core.runtime.costs import TraceRow


@dataclass(frozen=True)
class Outputs:
    result: RunResult
    model: FittedModel | None = None
    trace: list[TraceRow] = field(default_factory=list)
    description: StudyDescription | None = None
    analyses: dict[str, Outputs] = field(default_factory=dict)

    @property
    def fit(self) -> str:
        """Split by columns: the name of the certificate."""
        return self.model.split.fit if self.model and self.model.split else ""
