"""What a guarded site itself says about how its file is laid out."""

from dataclasses import dataclass

from starfed_core.base.errors import InputError
from starfed_core.job.data_table import Reading

_KEYS = ("header_line", "separator", "encoding", "sheet", "columns")
_AT_AN_AGENT = {
    "header_line": "name the header's line with --header-line",
    "separator": "name the header's line with --header-line, or save the file with commas",
    "encoding": "save the file as UTF-8",
}


class LayoutRefused(InputError):
    """It quotes nothing of the file."""


@dataclass(frozen=True)
class OwnLayout:
    header_line: int | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    columns: tuple[str, ...] | None = None
    offered: tuple[str, ...] = ()
    """Unlike a job's names, these may help to find the header."""
    has_site_file: bool = False

    def over(self, asked: Reading) -> Reading:
        """The site's keys go before the job's."""
        stated = {key: getattr(self, key) for key in _KEYS} | {"columns": list(self.columns or ())}
        return asked.model_copy(update={key: value for key, value in stated.items() if value})

    def refusal(self, cause: str, key: str, otherwise: str = "") -> LayoutRefused:
        remedy = f"set {key} in its own file" if self.has_site_file else _AT_AN_AGENT[key]
        return LayoutRefused(f"{cause}; the site can {remedy}{otherwise}")
