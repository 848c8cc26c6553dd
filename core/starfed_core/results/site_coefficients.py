"""A site's own part of a model that is split by columns or blocks: the contents of coefficients.json."""

from starfed_core.base.version import CURRENT
from starfed_core.job.data_table import Reading
from starfed_core.protocol.documents import Design, Document, ReleasedBlock

COEFFICIENTS_FORMAT = 1


class SiteCoefficients(Document):
    format: int = COEFFICIENTS_FORMAT
    coefficients: dict[str, float]
    aliased: list[str] | None = None
    standard_errors: dict[str, float] | None = None
    robust_standard_errors: dict[str, float] | None = None
    site: str | None = None
    """This and the rest are for prediction. Blocks have none, nor do the first release's files."""
    id: str | None = None
    fit: str | None = None
    design: Design | None = None
    reading: Reading | None = None
    edition: int | None = None
    """Of the rules by which the site read its data; without it, the second."""

    @classmethod
    def of(
        cls, block: ReleasedBlock, site: str | None = None, id: str | None = None, reading: Reading | None = None
    ) -> SiteCoefficients:
        names = block.design.names() or list(map(str, range(len(block.values))))

        aliased = [name for at, name in enumerate(names) if at in block.aliased]

        def by_name(errors: list[float] | None) -> dict[str, float] | None:
            return {name: e for name, e in zip(names, errors, strict=True) if name not in aliased} if errors else None

        return cls(
            coefficients=dict(zip(names, block.values, strict=True)),
            aliased=aliased or None,
            standard_errors=by_name(block.standard_errors),
            robust_standard_errors=by_name(block.robust_standard_errors),
            site=site,
            id=id,
            fit=block.fit if site else None,
            design=block.design if site else None,
            reading=reading,
            edition=CURRENT if site else None,
        )
