"""What a site allows to leave it."""

from dataclasses import dataclass, replace

from starfed_agent.data.table import Wanted
from starfed_core.base.errors import InputError, listing
from starfed_core.job.spelling import name_key
from starfed_core.job.tables import Reading

MIN_ROWS, MIN_LEVEL_ROWS, MAX_LEVELS = 10, 3, 100


@dataclass(frozen=True)
class Policy:
    """The defaults allow everything, for `run` and `simulate`, where one user holds all files."""

    min_rows: int = 0
    min_level_rows: int = 0
    max_levels: int | None = None
    max_level_share: float = 1.0
    """A column with more levels than this share of its rows looks like an identifier."""
    columns: tuple[str, ...] | None = None
    matrices: bool = True
    release: bool = True
    trusts_layout: bool = True
    """Whether the job may say which line is the header. If so, it could have any row sent as column names."""
    header_line: int | None = None

    @classmethod
    def of_site(
        cls,
        min_rows: int = MIN_ROWS,
        min_level_rows: int = MIN_LEVEL_ROWS,
        max_levels: int | None = None,
        columns: list[str] | None = None,
        matrices: bool = True,
        release: bool = False,
        header_line: int | None = None,
    ) -> "Policy":
        """The defaults of `starfed agent`. A site that sets `max_levels` itself has no other test of identifiers."""
        levels = (max_levels, 1.0) if max_levels else (MAX_LEVELS, 0.5)
        offered = tuple(columns) if columns else None
        return cls(min_rows, min_level_rows, *levels, offered, matrices, release, False, header_line)

    def offered(self, wanted: Wanted) -> Wanted:
        """The columns to read: never one that the site does not offer."""
        if self.columns is None:
            return wanted
        return replace(
            wanted, others=False, optional=tuple(n for n in self.columns if wanted.others or n in wanted.optional)
        )

    def reading(self, asked: Reading) -> Reading:
        """The site's word on where its header is goes before the job's."""
        return asked.model_copy(update={"header_line": self.header_line or asked.header_line})

    def check_rows(self, rows: int, what: str = "usable rows") -> None:
        if rows < self.min_rows:
            raise InputError(f"it has fewer than {self.min_rows} {what}, so it will not take part (--min-rows)")

    def check_columns(self, names: list[str], keep_case: bool = False) -> None:
        allowed = {name_key(name, keep_case) for name in self.columns or ()}
        refused = [name for name in names if name_key(name, keep_case) not in allowed]
        if self.columns is not None and refused:
            raise InputError(f"the job asks for {listing(refused)}, which this site does not offer (--column)")

    def check_levels(self, column: str, counts: dict[str, int]) -> None:
        if self.max_levels and len(counts) > min(self.max_levels, max(self.max_level_share * sum(counts.values()), 2)):
            raise InputError(
                f"column {column!r} looks like an identifier, so its levels are not disclosed; "
                "leave it out of the job, or the site can raise --max-levels"
            )
        if rare := [level for level, count in counts.items() if count < self.min_level_rows]:
            raise InputError(
                f"column {column!r} has a level that fewer than {self.min_level_rows} rows hold, which is not "
                "disclosed; merge that level, leave the column out, or the site can lower --min-level-rows",
                f"rare: {listing(rare)}",
            )
