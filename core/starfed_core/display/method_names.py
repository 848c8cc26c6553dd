"""What really ran, in words. A job's key names a method, but its default form may be another algorithm."""

from starfed_core.results.document import RunResult
from starfed_core.solvers.driver.solver import PAPER_STEPS

_TITLES = {
    **{name: name.upper() for name in ("rgem", "gem", "pdg", "rpdg", "ssnm", "saga", "scaffold")},
    **{"varag": "Varag", "katyusha": "Katyusha", "rapgrad": "RapGrad", "rapdual": "RapDual", "fedavg": "FedAvg"},
    **{"lbfgs": "L-BFGS", "newton": "Newton's method", "relay": "the relay"},
}
_OWN_RECURRENCE = (PAPER_STEPS, "self-tuned stages")
_WITH_STAND_INS = ("rgem", "rapdual")
"""Any other variant of these is an algorithm of its own."""
_STAND_INS = {
    "Newton in waves": "Newton's method in waves",
    "Newton on a working set": "Newton's method on a working set",
    "Newton on the sites' spans": "Newton's method on the sites' spans",
    "remembered differences": "Newton's method on remembered differences",
    "secants": "quasi-Newton steps on each site's secants",
    **{
        variant: variant
        for variant in (
            "Newton steps for all penalties at once",
            "Firth's correction, by Newton steps",
            "noisy gradients",
            "noisy gradients and matrices",
        )
    },
}


def algorithm_of(result: RunResult) -> str:
    """Without a variant no method has begun, or the result is too old to say."""
    method, variant = result.method, result.variant
    if variant is None:
        return f"method key {method}" if method in _TITLES else method
    if _is_stand_in(result):
        return _STAND_INS.get(variant, variant)
    title = _TITLES.get(method, method)
    return f"{title} with {variant}" if variant in _OWN_RECURRENCE else f"{title} ({variant})"


def algorithm_and_key(result: RunResult) -> str:
    return algorithm_of(result) + f" (method key {result.method})" * _is_stand_in(result)


def _is_stand_in(result: RunResult) -> bool:
    is_other = result.method in _WITH_STAND_INS and result.variant not in (None, *_OWN_RECURRENCE)
    return is_other or result.variant in _STAND_INS
