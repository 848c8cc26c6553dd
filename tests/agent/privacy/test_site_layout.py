"""A site's file states its data's layout, and no job has a row sent as column names."""

import json

import pytest

from starfed_agent.offline.local_job import LocalJob
from starfed_agent.privacy.gate import Gate
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.file import FileSource
from starfed_agent.sources.site_file import SiteFile
from starfed_core.base.errors import InputError
from starfed_core.protocol.documents import Setup

ROWS = "".join(f"{at % 2},Secret{at} M{at} Lee{at}-B{at}-C{at},{40 + at}\n" for at in range(40))
PRIVATE = {"data": {"label": "y", "levels": {"y": ["0", "1"]}}, "privacy": {"epsilon": 1.0}}


def site(folder, content, **keys):
    (folder / "a.csv").write_bytes(content)
    keys = {"name": "a", "server": "localhost:1", "data": "a.csv"} | keys
    (folder / "a.toml").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    own = SiteFile.load(folder / "a.toml")
    return own.source([store.current() for store in own.stores])


def admitted(source, tables, **keys):
    job = LocalJob.load(tables | {"data": tables["data"] | keys}).job
    purpose = "fit" if job.privacy.epsilon else "describe"
    gate = Gate(source)
    gate.admit(Setup(selection=job.data.selection(), model=job.model, privacy=job.privacy, purpose=purpose))
    return gate.exposure.rows.table


@pytest.mark.parametrize("keys", [{"separator": " "}, {"sites": {"a": {"separator": "-"}}}], ids=["shared", "own"])
@pytest.mark.parametrize("tables", [{"data": {"label": "y"}}, PRIVATE], ids=["describe", "private"])
def test_a_jobs_separator_is_refused_without_a_word_of_the_file(tmp_path, tables, keys):
    standing = site(tmp_path, f"y,name,age\n{ROWS}".encode())
    agent = FileSource("a", tmp_path / "a.csv", Policy.of_site())
    for source, remedy in ((standing, "set separator in its own file"), (agent, "--header-line")):
        with pytest.raises(InputError, match=remedy) as caught:
            admitted(source, tables, **keys)
        assert "Secret" not in caught.value.in_full()


def test_a_sites_file_states_the_layout(tmp_path):
    keys = {"encoding": "cp037", "separator": "!", "columns": ["y", "name", "age"], "rules.columns": ["y", "age"]}
    source = site(tmp_path, ROWS.replace(",", "!").encode("cp037"), **keys)
    table = admitted(source, {"data": {"label": "y"}}, separator=" ", encoding="utf-7", columns=["name", "age", "y"])
    assert list(table.columns) == ["y", "age"] and table.columns["age"].values.tolist() == list(range(40, 80))


@pytest.mark.parametrize(
    "keys", [{"separator": '"'}, {"separator": ";;"}, {"encoding": "hex"}, {"columns": []}], ids=str
)
def test_a_bad_key_stops_the_site_at_its_start(tmp_path, keys):
    with pytest.raises(InputError, match=f"{next(iter(keys))}.*should"):
        site(tmp_path, b"y\n1\n", **keys)
