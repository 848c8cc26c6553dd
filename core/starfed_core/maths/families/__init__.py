"""The families by name. Each owns its statistics, so no other code asks which one it has."""

from starfed_core.base.errors import InputError
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families.base import Family
from starfed_core.maths.families.cox import Cox
from starfed_core.maths.families.gamma import Gamma
from starfed_core.maths.families.hinge import Hinge
from starfed_core.maths.families.huber import Huber
from starfed_core.maths.families.logistic import Logistic
from starfed_core.maths.families.multinomial import Multinomial
from starfed_core.maths.families.negative_binomial import NegativeBinomial
from starfed_core.maths.families.poisson import Poisson
from starfed_core.maths.families.squared import Squared

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Logistic, Squared, Poisson, Multinomial, Huber, Hinge, Gamma, NegativeBinomial, Cox)
}


_IN_R = {
    "binomial": 'loss = "logistic"',
    "gaussian": 'loss = "squared"',
    "quasibinomial": 'loss = "logistic" with dispersion = "estimated"',
    "quasipoisson": 'loss = "poisson" with dispersion = "estimated"',
    "probit": 'link = "probit" with the logistic loss',
    "cloglog": 'link = "cloglog" with the logistic loss',
    "coxph": 'loss = "cox"',
}


def family_of(model: ModelSettings) -> Family:
    if model.loss not in FAMILIES:
        *others, last = map(repr, FAMILIES)
        hint = f"; for {model.loss!r}, write {_IN_R[model.loss.lower()]}" if model.loss.lower() in _IN_R else ""
        raise InputError(f"model.loss: should be {', '.join(others)} or {last}{hint}")
    return FAMILIES[model.loss].of(model)
