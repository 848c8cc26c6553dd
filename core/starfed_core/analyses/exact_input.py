"""The one fit that an analysis of estimates and their errors rests on."""

from collections.abc import Mapping

from starfed_core.analyses.base import Analysis
from starfed_core.analyses.sum_fit import SumFit
from starfed_core.base.errors import InputError


def exact_input(inputs: Mapping[str, Analysis]) -> SumFit:
    """Raises `InputError` unless `of` names one fit, and that will have standard errors."""
    if len(inputs) != 1:
        raise InputError('an analysis of this kind rests on one fit, as in of = "main"')
    ((name, fit),) = inputs.items()
    if fit.keys.kind != "fit":
        raise InputError(f"of names {name!r}, whose kind is {fit.keys.kind!r}; name a fit")
    if not isinstance(fit, SumFit):
        raise InputError(f"{name!r} has no standard errors, as no fit with privacy.epsilon has")
    if fit.job.has_path or not fit.job.model.is_unpenalised:
        raise InputError(f"{name!r} has no standard errors, as no fit with a penalty or constraint has")
    if not fit.infers:
        raise InputError(f'{name!r} has no standard errors, since it sets inference = false or curvature = "none"')
    return fit
