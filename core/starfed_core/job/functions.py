"""The functions that a formula may name, with R's parameters; and the nearest thing to those that it may not."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from starfed_core.base.arrays import Vector

TRANSFORMS: dict[str, Callable[[Vector], Vector]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
"""Those that a plan can name by themselves, to an agent of any release."""
ELEMENTWISE: dict[str, Callable[[Vector], Vector]] = TRANSFORMS | {
    "expm1": np.expm1,
    "floor": np.floor,
    "ceiling": np.ceil,
    "trunc": np.trunc,
    "sign": np.sign,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "atan": np.arctan,
    "tanh": np.tanh,
    "qlogis": lambda p: np.log(p) - np.log1p(-p),
    **dict.fromkeys(["I", "as.numeric", "as.double"], np.asarray),
    "as.integer": np.trunc,
}
AS_LEVELS = ("C", "factor", "as.factor", "relevel")
BASES = ("poly", "ns", "bs")
"""Each gives several columns."""
FROM_MOMENTS = ("poly", "scale")
DAYS_IN = {"secs": 1 / 86_400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}
"""The units of `difftime`."""
ROLES = ("offset", "strata", "cluster", "cbind", "Surv")
"""They give columns a part in the model, and have no value."""


@dataclass(frozen=True)
class Function:
    parameters: tuple[str, ...] = ("x",)
    required: int = 1
    takes_any_number: bool = False
    refused: dict[str, str] = field(default_factory=dict)
    """R's other parameters, with what to do instead."""

    def fault(self, name: str, given: tuple[str, ...]) -> str | None:
        named = list(filter(None, given))
        for each in named:
            if each not in self.parameters or named.count(each) > 1:
                takes = f"it takes {', '.join(self.parameters) or 'no names'}, each once"
                return f"{name}() with `{each[:60]}` is not supported; {self.refused.get(each, takes)}"
        if self.takes_any_number:
            return None if len(given) >= self.required else f"{name}() needs at least {self.required} values"
        filled = [each for each in self.parameters if each not in named][: len(given) - len(named)] + named
        if len(given) > len(self.parameters) or not set(self.parameters[: self.required]) <= set(filled):
            return f"{name}() takes {', '.join(self.parameters) or 'nothing'}"
        return None


_RELABEL = {"labels": "rename levels with data.recode", "ordered": "only treatment contrasts are"}
FUNCTIONS: dict[str, Function] = dict.fromkeys(ELEMENTWISE, Function()) | {
    "log": Function(("x", "base")),
    "round": Function(("x", "digits")),
    "pmin": Function((), 2, takes_any_number=True),
    "pmax": Function((), 2, takes_any_number=True),
    "ifelse": Function(("test", "yes", "no"), 3),
    "is.na": Function(),
    "as.Date": Function(refused={"format": "set data.date_format", "origin": "add the number to a quoted date"}),
    "difftime": Function(("time1", "time2", "units"), 2),
    "c": Function((), 1, takes_any_number=True),
    "seq": Function(("from", "to", "by"), 2),
    "C": Function(("x", "contrast")),
    "Treatment": Function(("reference",), 0),
    "factor": Function(("x", "levels"), refused=_RELABEL),
    "as.factor": Function(),
    "relevel": Function(("x", "ref"), 2),
    "cut": Function(("x", "breaks", "labels", "include.lowest", "right"), 2),
    "quantile": Function(("x", "probs", "na.rm"), refused={"type": "quantiles come from counts, and are like type 7"}),
    "median": Function(("x", "na.rm")),
    "scale": Function(("x", "center", "scale")),
    "poly": Function(("x", "degree", "raw")),
    "ns": Function(("x", "df", "knots", "Boundary.knots")),
    "bs": Function(("x", "df", "knots", "degree", "Boundary.knots")),
    "site": Function((), 0),
    "fitted": Function(("object",), refused={"type": "it is on the outcome's scale, and qlogis() gives log odds"}),
    "offset": Function(),
    "strata": Function((), 1, takes_any_number=True),
    "cluster": Function(),
    "cbind": Function(("successes", "failures"), 2),
    "Surv": Function(("time", "time2", "event"), refused={"type": "times are right-censored, with or without a start"}),
}

UNSUPPORTED = {
    **dict.fromkeys(["s", "te", "ti", "lo", "pspline", "rcs", "cr", "nsk"], "ns(x, df = 4) is the nearest"),
    **dict.fromkeys(
        ["frailty", "Error", "re"], "there are no random effects; data.cluster gives cluster-robust errors"
    ),
    **dict.fromkeys(["mean", "sd", "var", "center", "standardize"], "scale() centres and scales by the pooled moments"),
    **dict.fromkeys(["min", "max", "range", "rank", "ntile"], "write the number, or use pmin() or pmax()"),
    **dict.fromkeys(
        ["ordered", "as.ordered", "Sum", "contr.sum", "contr.poly"], "factor() and relevel() give treatment contrasts"
    ),
    **dict.fromkeys(["lag", "diff", "cumsum"], "each row stands alone, so add such a column to the files"),
    **dict.fromkeys(["as.character", "as.logical", "droplevels"], "use factor() or a comparison"),
    "interaction": "write a:b",
    "predict": "in a study, fitted(NAME) is each row's prediction by another analysis",
    "tt": "split the rows in time, and use Surv(start, stop, status)",
    "ridge": "set model.l2",
    "polym": "write poly(a, 2) * poly(b, 2)",
    "Q": "put the name in `backticks`",
    "logit": "write qlogis()",
    "ln": "write log()",
    **{f"np.{name}": f"write {name}()" for name in TRANSFORMS},
}
