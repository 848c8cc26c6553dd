"""What a site allows to leave it."""

import math
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from starfed_agent.data.own_layout import OwnLayout
from starfed_agent.data.table import AbsentColumn, Wanted
from starfed_agent.guards.small_groups import SmallGroup, TooFewRows
from starfed_agent.privacy.defaults import MAX_LEVELS, MIN_LEVEL_ROWS, MIN_ROWS
from starfed_core.base.errors import InputError, listing
from starfed_core.job.data_table import Reading
from starfed_core.job.spelling import name_key
from starfed_core.job.tables import Privacy
from starfed_core.models.row_minimums import RowMinimums

MAX_EPSILON, MAX_DELTA = 3.0, 1e-5
_FLAGS = {
    "rules.min_rows": "--min-rows",
    "rules.min_cell": "--min-level-rows",
    "rules.max_levels": "--max-levels",
    "rules.columns": "--column",
    "rules.curvature": "--no-curvature",
    "rules.secure_sums": "--secure-sums",
    "header_line": "--header-line",
}
_PLACE = re.compile(r",? (line|entry) \d+|, first that of its row \d+")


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
    layout: OwnLayout = field(default_factory=OwnLayout)
    """The other keys with which a site's file says how its data is laid out."""
    is_standing: bool = False
    """These are the rules of a site's file. They also cover every small count, where an agent's flags only warn."""
    max_terms_per_row: float = math.inf
    row_values: bool = True
    needs_secure_sums: bool = False
    max_epsilon: float = MAX_EPSILON
    refuses_pairs: bool = False
    wants_plain_jobs: bool = False
    is_pooled: bool = False
    """Under secure sums, the rules on rows may be met by the total over its pinned peers."""
    memory: float | None = None
    """In bytes; by default, what the process has."""
    file_names: tuple[str, ...] = ()
    """The paths and then the names of its data, which never leave."""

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
    ) -> Policy:
        """The defaults of `starfed agent`. A site that sets `max_levels` itself has no other test of identifiers."""
        levels = (max_levels, 1.0) if max_levels else (MAX_LEVELS, 0.5)
        offered = tuple(columns) if columns else None
        return cls(min_rows, min_level_rows, *levels, offered, matrices, release, False, header_line)

    @property
    def allows_everything(self) -> bool:
        return self == Policy()

    @property
    def min_cell(self) -> int:
        """For the counts that only a standing site guards."""
        return self.min_level_rows if self.is_standing else 0

    def is_small(self, count: int) -> bool:
        return 0 < count < self.min_cell

    def is_excused_by(self, privacy: Privacy) -> bool:
        """Weak noise hides no row, so the rules apply as they do without it."""
        return bool(privacy.epsilon and privacy.epsilon <= self.max_epsilon and privacy.delta <= MAX_DELTA)

    def row_minimums(self) -> RowMinimums:
        subset = self.min_rows if self.is_standing else 0
        return RowMinimums(self.min_rows, subset, self.min_cell, secrets.token_bytes(16), self.min_level_rows)

    def setting(self, key: str) -> str:
        """What its user calls a key of the site's file."""
        return key if self.is_standing else _FLAGS[key]

    def public(self, error: InputError) -> str:
        """Without its private part, which quotes data; and from a standing site, without its file or a line of it."""
        text = _PLACE.sub("", str(error)) if self.is_standing else str(error)
        for name in self.file_names:
            # A name without a dot or a slash could be any word, and is the file's only where an error gives its place.
            before = r"(?<![\w./'])" if re.search(r"[./\\]", name) else r"(?:^|(?<=: )|(?<=cannot read ))"
            text = re.sub(rf"{before}{re.escape(name)}(?![\w'.]\w)(?!\w)", "its data", text)
        return text

    def offered(self, wanted: Wanted) -> Wanted:
        """The columns to read: never one that the site does not offer."""
        if not self.trusts_layout:
            wanted = replace(wanted, own_layout=self._own_layout)
        if self.columns is None:
            return wanted
        return replace(
            wanted, others=False, optional=tuple(n for n in self.columns if wanted.others or n in wanted.optional)
        )

    def reading(self, asked: Reading) -> Reading:
        """The site's word on how its file is laid out goes before the job's."""
        return self._own_layout.over(asked)

    @property
    def _own_layout(self) -> OwnLayout:
        offered = self.columns or ()
        return replace(self.layout, header_line=self.header_line, offered=offered, has_site_file=self.is_standing)

    def check_rows(self, rows: int, what: str = "usable rows", gappy: Sequence[str] = ()) -> None:
        if rows < self.min_rows:
            raise TooFewRows(
                f"it has fewer than {self.min_rows} {what}, so it will not take part ({self.setting('rules.min_rows')})"
                + f"; many of its rows lack {listing(gappy)}" * bool(gappy)
            )

    def check_terms(self, terms: int, rows: int) -> None:
        if terms > self.max_terms_per_row * max(rows, 1):
            raise TooFewRows(
                f"the model has more than {self.max_terms_per_row:g} coefficients for each of its rows, so its sums "
                "would show rows (rules.max_terms_per_row); use fewer terms"
            )

    def check_row_values(self) -> None:
        if not self.row_values:
            raise InputError(
                "a split by columns or blocks sends a number for every row, which this site forbids (rules.row_values)"
            )

    def looks_like_ids(self, counts: dict[str, int]) -> bool:
        most = min(self.max_levels or math.inf, max(self.max_level_share * sum(counts.values()), 2))
        return bool(self.max_levels) and len(counts) > most

    def check_columns(self, names: list[str], keep_case: bool = False) -> None:
        if refused := [name for name in names if not self.offers(name, keep_case)]:
            cause = (
                f"the job asks for {listing(refused)}, which this site does not offer ({self.setting('rules.columns')})"
            )
            raise AbsentColumn(cause, name=refused[0])

    def offers(self, column: str, keep_case: bool) -> bool:
        return self.columns is None or name_key(column, keep_case) in _keys_of(self.columns, keep_case)

    def check_levels(self, column: str, counts: dict[str, int]) -> None:
        if self.looks_like_ids(counts):
            raise (InputError if len(counts) > (self.max_levels or 0) else TooFewRows)(
                f"column {column!r} looks like an identifier, so its levels are not disclosed; "
                f"leave it out of the job, or the site can raise {self.setting('rules.max_levels')}"
            )
        if rare := [level for level, count in counts.items() if count < self.min_level_rows]:
            raise SmallGroup(
                f"column {column!r} has a level that fewer than {self.min_level_rows} rows hold, which is not "
                "disclosed; merge that level, leave the column out, or the site can lower "
                + self.setting("rules.min_cell"),
                f"rare: {listing(rare)}",
            )


@lru_cache(maxsize=4)
def _keys_of(names: tuple[str, ...], keep_case: bool) -> frozenset[str]:
    return frozenset(name_key(name, keep_case) for name in names)
