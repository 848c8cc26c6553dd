"""What a gate holds beyond the site's rules: its secret, its credentials and its privacy account."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from starfed_agent.privacy.budget import Account
from starfed_core.job.data_table import Selection

if TYPE_CHECKING:
    from starfed_agent.privacy.credentials import Credentials


@dataclass(frozen=True)
class Safeguards:
    secret: bytes = b""
    """Keys the checksum of the data, so that the server cannot test guesses against it."""
    credentials: Credentials | None = None
    account: Account = field(default_factory=Account)
    job: str = ""
    """What the account charges; by default, the run that the server names."""
    on_small_group: Callable[[], None] = lambda: None
    """Called before the server is told of one, in a job that has begun."""
    admit_predictors: Callable[[str, Selection], None] = lambda analysis, selection: None
    """Raises `InputError` if the site refuses the coefficients for `fitted()` that this analysis has been sent."""
    analysis: str = ""
    """In a study, whose analyses share the rest and are charged as one run."""
