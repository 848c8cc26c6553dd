"""The models by the name of their loss."""

from starfed_core.base.errors import InputError
from starfed_core.job.tables import FOR_SURVIVAL, ModelSettings
from starfed_core.maths.families import FAMILIES
from starfed_core.maths.loss import Loss
from starfed_core.models.base import Model
from starfed_core.models.cox.model import Cox
from starfed_core.models.glm.firth import Firth
from starfed_core.models.glm.model import Glm
from starfed_core.models.glm.negative_binomial import FreeTheta
from starfed_core.models.ordinal.model import Ordinal
from starfed_core.results.model import FittedModel

MODELS: dict[str, type[Model]] = {
    FOR_SURVIVAL: Cox,
    "ordinal": Ordinal,
}
"""Beside those of `FAMILIES`."""
_IN_R = {
    "binomial": 'loss = "logistic"',
    "gaussian": 'loss = "squared"',
    "quasibinomial": 'loss = "logistic" with dispersion = "estimated"',
    "quasipoisson": 'loss = "poisson" with dispersion = "estimated"',
    "probit": 'link = "probit" with the logistic loss',
    "cloglog": 'link = "cloglog" with the logistic loss',
    "coxph": 'loss = "cox"',
}


def all_losses() -> dict[str, Loss]:
    return {name: model_of(ModelSettings(loss=name)).loss for name in (*FAMILIES, *MODELS)}


def model_of(settings: ModelSettings) -> Model:
    if settings.loss in MODELS:
        return MODELS[settings.loss](settings)
    if (name := settings.loss) not in FAMILIES:
        *others, last = map(repr, all_losses())
        hint = f"; for {name!r}, write {_IN_R[name.lower()]}" if name.lower() in _IN_R else ""
        raise InputError(f"model.loss: should be {', '.join(others)} or {last}{hint}")
    has_free_theta = "theta" in FAMILIES[name].options and settings.theta is None
    return (Firth if settings.firth else FreeTheta if has_free_theta else Glm)(settings)


def model_behind(stored: FittedModel) -> Model | None:
    """None for the solution of a problem that has no rows."""
    return model_of(ModelSettings(loss=stored.loss, link=stored.link)) if stored.loss else None
