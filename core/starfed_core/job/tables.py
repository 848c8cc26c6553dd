"""The job: what to fit, by which method, over which network."""

import hashlib
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from starfed_core.base import limits
from starfed_core.job.data_table import Data, check_names
from starfed_core.job.formula import parse_formula
from starfed_core.job.path_table import PenaltyPath
from starfed_core.job.settings import Count, NonNegative, Positive, Probability, Settings

FOR_SURVIVAL = "cox"
"""The loss that `Surv()` implies."""
_LONGEST_PURPOSE = 5_000
_Period = Annotated[float, Field(ge=0.01, le=1e9)]


class ModelSettings(Settings):
    loss: str = "logistic"
    l2: NonNegative = 0.0
    l1: NonNegative = 0.0
    intercept: bool = True
    standardize: bool = False
    penalty: Literal["l1", "scad", "mcp"] = "l1"
    gamma: Annotated[float, Field(gt=1)] | None = None
    smoothing: Positive | None = None
    penalty_weight: Positive = 1.0
    huber_delta: Positive = 1.345
    constraint: Literal["none", "nonnegative", "box", "ball", "simplex"] = "none"
    lower: float | None = None
    upper: float | None = None
    radius: Positive = 1.0
    objective: Literal["mean", "worst_site"] = "mean"
    sharpness: Positive = 10.0
    inference: bool = True
    link: str | None = None
    dispersion: Literal["fixed", "estimated"] | None = None
    theta: Positive | None = None
    firth: bool = False
    ties: Literal["efron", "breslow"] = "efron"
    time_transform: Literal["identity", "log"] = "identity"
    errors: Literal["auto", "model", "robust"] = "auto"
    separation: Literal["stop", "drop"] = "stop"

    @property
    def family_options(self) -> list[str]:
        """Those that are set, of the keys that only some families read."""
        keys = {"link", "dispersion", "theta", "firth", "ties", "time_transform"}
        return list(self.model_dump(include=keys, exclude_defaults=True))

    @property
    def is_unpenalised(self) -> bool:
        return not (self.l1 or self.l2) and self.constraint == "none" and self.objective == "mean"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.penalty != "l1" and not self.l1:
            raise ValueError(f'penalty = "{self.penalty}" takes its threshold from l1, which is 0')
        if self.penalty == "scad" and self.gamma is not None and self.gamma <= 2:
            raise ValueError("SCAD needs gamma above 2")
        if (self.constraint == "box") != (self.lower is not None or self.upper is not None):
            raise ValueError('constraint = "box" and lower or upper go together')
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise ValueError("lower is above upper")
        if self.constraint in ("ball", "simplex") and self.standardize:
            raise ValueError(f"a {self.constraint} holds coefficients on the data's scale; drop standardize")
        return self


class Method(Settings):
    """The keys that all methods share. Each method declares its own, and the registry adds them to this table."""

    name: str = "rgem"
    steps: Literal["auto", "paper"] = "auto"
    tolerance: Annotated[float, Field(gt=0, lt=1)] = 1e-12
    max_rounds: Count = 10_000_000
    seed: Annotated[int, Field(ge=0)] = 0
    curvature: Literal["auto", "matrix", "none"] = "auto"
    start_at: Annotated[list[float], Field(min_length=1)] | None = None
    """For the sites' own functions."""


class Network(Settings):
    agents: list[str] = []
    in_flight: Count | Literal["auto"] = "auto"
    timeout: Positive = 30.0
    patience: Positive = 600.0
    min_agents: Count | None = None

    def max_in_flight(self, agents: int) -> int:
        """How many requests may be outstanding."""
        return min(agents, 256 if self.in_flight == "auto" else self.in_flight)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_names(self.agents, "agents")
        return self


class Faults(Settings):
    response_probability: Probability | list[Probability] = 1.0
    lost_reply_probability: Probability = 0.0
    late_reply_probability: Probability = 0.0
    repeated_reply_probability: Probability = 0.0
    latency: NonNegative | list[NonNegative] = 0.001
    latency_spread: NonNegative = 0.0
    bandwidth: Positive | None = None
    straggler_probability: Probability = 0.0
    straggler_factor: Annotated[float, Field(ge=1)] = 20.0
    straggler_tail: Positive | None = None
    outage_probability: Probability = 0.0
    outage_seconds: Positive = 60.0
    crash_probability: Probability = 0.0
    online_seconds: _Period | list[_Period] | None = None
    every_seconds: _Period | list[_Period] | None = None
    windows: Literal["regular", "random"] = "regular"
    leaves_after: dict[str, Annotated[int, Field(ge=0)]] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.online_seconds is None) != (self.every_seconds is None):
            raise ValueError("online_seconds and every_seconds go together")
        if self.windows == "random" and self.online_seconds is None:
            raise ValueError("windows goes with online_seconds and every_seconds")
        return self


class Privacy(Settings):
    secure_sums: bool = False
    epsilon: Annotated[float, Field(ge=1e-3, le=1e4)] | None = None
    delta: Annotated[float, Field(ge=1e-30, le=0.1)] = 1e-6

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.epsilon is None and self.delta != Privacy.model_fields["delta"].default:
            raise ValueError("delta goes with epsilon")
        return self


class StudyHeading(Settings):
    """Shown in review, the audit log and the report."""

    title: Annotated[str, Field(max_length=limits.NAME_LENGTH)] = ""
    purpose: Annotated[str, Field(max_length=_LONGEST_PURPOSE)] = ""
    reference: Annotated[str, Field(max_length=limits.NAME_LENGTH)] = ""


class Job(Settings):
    data: Data = Data()
    model: ModelSettings = ModelSettings()
    method: Method = Method()
    network: Network = Network()
    faults: Faults = Faults()
    path: PenaltyPath = PenaltyPath()
    privacy: Privacy = Privacy()
    study: StudyHeading = StudyHeading()
    analyses: dict[str, dict[str, Any]] = {}
    """Each is checked once it is laid over the other tables."""

    @model_validator(mode="before")
    @classmethod
    def _take_formula_from_model(cls, tables: Any) -> Any:
        """A formula describes both the columns and the model, so either table may hold it."""
        if not isinstance(tables, dict):
            return tables
        model, data = tables.get("model"), tables.get("data", {})
        if isinstance(model, dict) and isinstance(data, dict) and "formula" in model and "formula" not in data:
            model = dict(model)
            tables = tables | {"data": (data := data | {"formula": model.pop("formula")}), "model": model}
        text, model = data.get("formula") if isinstance(data, dict) else None, model or {}
        lacks_loss = isinstance(model, dict) and "loss" not in model and not tables.get("analyses")
        if isinstance(text, str) and lacks_loss and parse_formula(text).times:
            return tables | {"model": model | {"loss": FOR_SURVIVAL}}
        return tables

    @model_validator(mode="after")
    def _check(self) -> Self:
        vars(self)["data"] = self.path.with_folds(self.data)
        if self.data.partition == "blocks" and self.model.standardize:
            raise ValueError("model.standardize does not apply to blocks")
        if self.has_path and self.data.partition != "rows":
            raise ValueError('[path] needs partition = "rows"')
        if self.network.min_agents and self.privacy.secure_sums:
            raise ValueError(
                "network.min_agents does not go with secure sums: totals with and without a site would show its own"
            )
        if self.network.min_agents and self.data.partition != "rows":
            raise ValueError(
                'network.min_agents needs partition = "rows": without a site\'s columns it would be another model'
            )
        return self

    @property
    def has_path(self) -> bool:
        return bool(self.path.l1 or self.path.l2)

    def written(self) -> dict[str, Any]:
        """The keys that were set, by table."""
        return {name: keys for name, keys in self.model_dump(mode="json", exclude_unset=True).items() if keys}

    def models(self, l1_found: Sequence[float] = ()) -> list[ModelSettings]:
        """The models to fit, most penalised first so that each fit starts near the next."""
        pairs = self.path.pairs(self.model.l1, self.model.l2, l1_found)
        return [self.model.model_copy(update={"l1": l1, "l2": l2}) for l1, l2 in pairs]

    def identity(self, agents: list[str]) -> str:
        """A digest of what decides the answer. Defaults are left out, so a new key keeps old digests."""
        parts = [
            self.data.selection().model_dump_json(exclude_defaults=True),
            self.model.model_dump_json(exclude_defaults=True),
            self.method.model_dump_json(exclude_defaults=True, exclude={"max_rounds"}),
            self.path.model_dump_json(exclude_defaults=True),
            *filter("{}".__ne__, [self.privacy.model_dump_json(exclude_defaults=True)]),
            *agents,
        ]
        return hashlib.sha256("\n".join(parts).encode()).hexdigest()
