"""The oldest edition whose sites take a job as it is meant."""

from starfed_core.base.version import Edition
from starfed_core.job.arguments import row_nodes
from starfed_core.job.formula import Formula, parse_formula
from starfed_core.job.tables import Job


def edition_for(job: Job) -> Edition:
    data, model, roles = job.data, job.model, job.data.roles
    formula, readings = parse_formula(data.formula) if data.formula else Formula("", ()), [data, *data.sites.values()]
    functions = {node.kind for each in roles.expressions for node in row_nodes(each)}
    of_third = [
        *(data.level_order != "labels", model.errors != "auto", model.separation != "stop", formula.absorbed),
        *(data.folds, *(each.date_format for each in readings)),
        functions & {"as.Date", "difftime"},
    ]
    if any(of_third):
        return Edition.THIRD
    of_second = [
        *(data.levels, data.reference, data.bounds, formula.has_dot, formula.references, formula.offsets[1:]),
        *(roles.derived, roles.where, roles.trials, roles.times, roles.strata, roles.cluster),
        *(job.privacy.secure_sums, job.privacy.epsilon, model.family_options),
        *(each.recode is not None or each.codes is not None for each in readings),
    ]
    return Edition.SECOND if any(of_second) else Edition.FIRST
