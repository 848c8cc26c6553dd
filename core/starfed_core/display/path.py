"""A path of penalties as a table, in words, and as a chart of its cross-validated curve."""

from collections.abc import Iterator, Sequence

from starfed_core.display.charts import COLOURS, Axis, grid_across, line, svg, text
from starfed_core.display.summary import Grid, scores_table
from starfed_core.results.document import RunResult
from starfed_core.results.path import Choice, CrossValidation, PathPoint

_IN_WORDS = {"class": "misclassification", "auc": "AUC", "mse": "squared error", "C": "concordance"}
_WIDTH, _LEFT, _TOP, _BOTTOM = 620, 60, 58, 300


def _in_words(found: CrossValidation) -> str:
    return _IN_WORDS.get(found.measure, found.measure)


def _is_at(point: PathPoint, choice: Choice) -> bool:
    return (point.l1, point.l2) == (choice.l1, choice.l2)


def _marks(point: PathPoint, found: CrossValidation | None) -> str:
    named = {"min": found.lambda_min, "1se": found.lambda_1se} if found else {}
    return ", ".join(name for name, choice in named.items() if _is_at(point, choice))


def path_table(result: RunResult) -> Grid:
    path, found, first = result.path or (), result.cross_validation, ["l1", "l2", "nonzero"]
    if all(each.cvm is None for each in path):
        return scores_table(first, [([each.l1, each.l2, each.nonzero], each.overall) for each in path])
    rows = [[each.l1, each.l2, each.nonzero, each.cvm, each.cvsd, _marks(each, found)] for each in path]
    return [*first, _in_words(found) if found else "cvm", "SE", "choice"], rows


def choice_lines(result: RunResult) -> Iterator[str]:
    def penalties(choice: Choice) -> str:
        return f"l1 = {choice.l1:g}, l2 = {choice.l2:g}"

    chosen, found = result.chosen, result.cross_validation
    if chosen and not found:
        yield f"Chosen by held-out {chosen.metric}: {penalties(chosen)}"
    elif found:
        for rule, choice in (
            (f"Best {_in_words(found)} over {found.folds} folds (min)", found.lambda_min),
            ("Most penalised within one standard error (1se)", found.lambda_1se),
        ):
            yield f"{rule}: {penalties(choice)}" + "; this is the model" * (choice == chosen)


def path_curve(result: RunResult) -> str:
    """Empty without cross-validation."""
    return _curve(result.path or (), found) if (found := result.cross_validation) else ""


def _curve(path: Sequence[PathPoint], found: CrossValidation) -> str:
    """Against the penalty that varies. Where both do, against l1, at each l2 that a choice has."""
    key = "l1" if len({each.l1 for each in path}) > 1 else "l2"
    others = dict.fromkeys([found.lambda_min.l2, found.lambda_1se.l2]) if key == "l1" else {None: None}
    curves = [
        [(getattr(each, key), each) for each in path if l2 in (None, each.l2) and each.cvm is not None] for l2 in others
    ]
    if len(places := {x for curve in curves for x, _ in curve}) < 2:
        return ""
    # On a logarithmic axis, no penalty is drawn a step beyond the least one.
    zero = min(places - {0.0}) / 3
    across = Axis.over([x or zero for x in places], _LEFT, _WIDTH - 20, is_log=True)
    up = Axis.over([end for curve in curves for _, each in curve for end in _bar(each)], _BOTTOM, _TOP)
    label = f"cross-validated {_in_words(found)}"
    parts = grid_across(across, _TOP, _BOTTOM, key + "; the leftmost point is at 0" * (0 in places))
    parts += [line(_LEFT, y, _WIDTH - 20, y) + text(_LEFT - 4, y + 4, mark, "end") for y, mark in up.ticks()]
    parts.append(text(4, 13, f"{label}; above it, the coefficients that are not zero", "start", 100))
    for colour, curve in zip(COLOURS, curves, strict=False):
        for at, (x, each) in enumerate(curve):
            where, (low, middle, high) = across.at(x or zero), map(up.at, _bar(each))
            if marks := _marks(each, found):
                parts.append(line(where, _TOP, where, _BOTTOM, "#7f7f7f") + text(where, _TOP - 5, marks))
            if curve is curves[0] and not at % (len(curve) // 21 + 1):
                parts.append(text(where, _TOP - 22, str(each.nonzero)))
            parts.append(line(where, low, where, high, colour, 1.5))
            parts.append(f'<circle cx="{where}" cy="{middle}" r="3" fill="{colour}"/>')
    return svg(_WIDTH, _BOTTOM + 40, f"{label} against {key}", parts)


def _bar(point: PathPoint) -> tuple[float, float, float]:
    mean, error = point.cvm or 0.0, point.cvsd or 0.0
    return mean - error, mean, mean + error
