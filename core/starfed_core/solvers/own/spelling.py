"""A job names a user's method like any other, and travels with it spelt out, so that no site needs to know the name."""

from collections.abc import Collection, Mapping
from typing import Any

from starfed_core.job.tables import Method
from starfed_core.solvers.own.finding import own_names
from starfed_core.solvers.own.method import Own


def with_own_methods_spelt_out(tables: Mapping[str, Any], built_in: Collection[str]) -> dict[str, Any]:
    """`name = "mine", step = 2` becomes `name = "own", use = "mine", options.step = 2`, in each analysis too."""

    def spelt(tables: Any, inherited: Mapping[str, Any]) -> Any:
        if not (isinstance(tables, Mapping) and isinstance(method := tables.get("method"), Mapping)):
            return tables
        name = method.get("name", inherited.get("name"))
        if not isinstance(name, str) or name in built_in or name not in own_names():
            return tables
        keys = {**inherited, **method} if name == inherited.get("name") else method
        shared = {key: value for key, value in keys.items() if key in Method.model_fields}
        options = {key: value for key, value in keys.items() if key not in shared}
        return {**tables, "method": shared | {"name": Own.name, "use": name, "options": options}}

    found, top = dict(spelt(tables, {})), tables.get("method")
    if isinstance(analyses := tables.get("analyses"), Mapping):
        found["analyses"] = {
            name: spelt(each, top if isinstance(top, Mapping) else {}) for name, each in analyses.items()
        }
    return found
