"""The families by name. Each owns its statistics, so no other code asks which one it has."""

from starfed_core.base.errors import InputError
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families.base import Family
from starfed_core.maths.families.gamma import Gamma
from starfed_core.maths.families.hinge import Hinge
from starfed_core.maths.families.huber import Huber
from starfed_core.maths.families.logistic import Logistic
from starfed_core.maths.families.multinomial import Multinomial
from starfed_core.maths.families.negative_binomial import NegativeBinomial
from starfed_core.maths.families.poisson import Poisson
from starfed_core.maths.families.squared import Squared

FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Logistic, Squared, Poisson, Multinomial, Huber, Hinge, Gamma, NegativeBinomial)
}


def family_of(settings: ModelSettings) -> Family:
    if settings.loss not in FAMILIES:
        raise InputError(f"model.loss = {settings.loss!r} is not a generalised linear model, which this job needs")
    return FAMILIES[settings.loss].of(settings)
