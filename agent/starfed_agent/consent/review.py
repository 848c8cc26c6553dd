"""What a job would get from a site, as a document. `starfed review` shows it in brief, in full, or as JSON."""

from typing import Any

from starfed_core.protocol.documents import Document


class RowsInUse(Document):
    usable: int
    with_event: int | None = None
    unselected: int | None = None
    held_out: int = 0
    by_fold: list[int] | None = None
    dropped: int | None = None


class AnalysisReview(Document):
    name: str
    """Empty in a job that is no study."""
    kind: str
    settings: dict[str, Any] = {}
    """Every key that differs from its default, such as `data.formula`."""
    columns: list[str] = []
    rows: RowsInUse | None = None
    sends: list[str] = []
    """Each kind of thing that it could send. The site refuses anything else."""
    figures: list[str] = []
    """Those of its first message."""
    refusal: str = ""
    """As the analyst would be told it."""
    cause: str = ""
    """Of that refusal, in full."""


class Review(Document):
    title: str = ""
    purpose: str = ""
    reference: str = ""
    analyses: list[AnalysisReview] = []
    leaves: list[str] = []
    """In plain words."""
    notes: list[str] = []
    warnings: list[str] = []
    data_version: str = ""
