"""A job's part of a table that was read once is what its own reading would give."""

import numpy as np
import pytest

from starfed import InputError
from starfed_agent.data.table import Wanted
from starfed_agent.privacy.policy import Policy
from starfed_agent.readers import read_table
from starfed_agent.sources.store import FileStore
from starfed_core.job.data_table import Reading

ROWS = [
    f"{at},{at % 3},{at % 4}.10,0{at % 2 + 10},w{at % 2},{at if at else 'oops'},{9007199254740993 + at}"
    for at in range(30)
]
HEADER = "x,group,code,padded,word,broken,long,crp level"


def outcome(load, wanted):
    try:
        table = load(Reading(), wanted)
    except InputError as error:
        return str(error)
    texts = {key: column.as_text() for key, column in table.columns.items()}
    cells = {key: [column.levels[code] for code in column.codes] for key, column in texts.items()}
    return cells, [(each.name, type(each)) for each in table.columns.values()], sorted(table.unused)


@pytest.mark.slow
@pytest.mark.parametrize("last", ["", "435,30,48,5,w0,2,3,4"])
@pytest.mark.parametrize("choices", [20, pytest.param(60, marks=pytest.mark.sweep)])
def test_every_choice_of_columns_is_read_alike(tmp_path, last, choices):
    (path := tmp_path / "a.csv").write_text("\n".join([HEADER, *(f"{row},{len(row) % 7}.5" for row in ROWS), last]))
    snapshot, rng, names = FileStore(path, Policy()).current(), np.random.default_rng(0), HEADER.split(",")
    for _ in range(choices):
        chosen = [str(name) for name in rng.permutation([*names[:-1], "crp.level", "absent"])]
        as_text, others = tuple(chosen[: rng.integers(2)]), bool(rng.integers(2))
        wanted = Wanted(tuple(chosen[:2]), others=others, excluded=("broken", chosen[3]), as_text=as_text)
        assert outcome(snapshot.load, wanted) == outcome(lambda *asked: read_table(path, *asked), wanted), wanted
