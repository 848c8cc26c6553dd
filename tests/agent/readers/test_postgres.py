"""A site whose data is a query, against a real PostgreSQL."""

import contextlib
import logging
from unittest import mock

import pytest
import statsmodels.formula.api as smf

from postgres import PASSWORD, cluster
from processes import wait_until
from starfed import InputError
from starfed_agent.readers import postgres
from starfed_agent.readers.postgres import run_query
from study import patients, three_sites
from support import cli, flat, toml_text, write_job

FRAME = patients().astype({"smoker": bool})
SITES = three_sites(FRAME)
COLUMNS = "age int, dose numeric(9, 3), arm text, sex char(4), smoker boolean, y smallint, visits bigint, score float8"
EVERYTHING = "select * from north"
JOB = {"data": {"formula": "y ~ age + dose"}}


@pytest.fixture(scope="module")
def running():
    with cluster() as made:
        yield made


@pytest.fixture
def database(running):
    running.load("north", COLUMNS, SITES["north"])
    return running


@pytest.fixture
def study_on(make_study, database):
    def make(query=EVERYTHING, url=None, sites=SITES):
        study = make_study(sites)
        study.configure("north", approve="rules", data={"url": url or database.url(), "query": query})
        return study

    return make


def pooled(formula="y ~ age + dose", frame=FRAME):
    return pytest.approx(sorted(smf.logit(formula, frame).fit(disp=0, tol=1e-12).params), abs=1e-6)


def fitted(hub, job=JOB):
    return sorted(flat(hub.run(job).model))


@pytest.mark.slow
def test_the_fit_is_the_pooled_one_and_follows_the_table(study_on, database):
    formula = "y ~ age + dose + arm + sex + smoker + score"
    with study_on().start().analyst() as hub:
        assert fitted(hub, {"data": {"formula": formula}}) == pooled(formula)
        database.execute("update north set dose = null where age > 75")
        left = FRAME.drop(SITES["north"].query("age > 75").index)
        assert len(left) < len(FRAME) - 10 and fitted(hub) == pooled(frame=left)


def test_the_decimal_mark_of_other_sites_files_does_not_change_a_databases_numbers(study_on, tmp_path):
    study = study_on()
    for name in ("east", "south"):
        SITES[name].to_csv(tmp_path / f"{name}.csv", index=False, sep=";", decimal=",")
    with study.start().analyst() as hub:
        assert fitted(hub, {"data": JOB["data"] | {"decimal": ","}}) == pooled()


def test_nothing_of_a_job_reaches_the_database(study_on, database):
    name = "o'brien\"; drop table north; --"
    database.execute('alter table north rename dose to "{}"'.format(name.replace('"', '""')))
    others = {site: frame.rename(columns={"dose": name}) for site, frame in SITES.items()}
    before = len(database.log)
    with study_on(sites=others).start().analyst() as hub:
        assert fitted(hub, {"data": {"label": "y", "features": ["age", name]}}) == pooled()
        with pytest.raises(InputError, match="zebra"):
            hub.run({"data": {"formula": "y ~ age + zebra"}})
    logged = database.log[before:]
    assert EVERYTHING in logged and not any(word in logged for word in ("brien", "zebra", "~", " age", "drop"))


@pytest.mark.parametrize(
    ("expression", "cell"),
    [
        ("1.250::numeric(9, 3)", 1.25),
        ("0.00000001::numeric", 1e-8),
        ("0.1::float8 + 0.2", 0.1 + 0.2),
        ("0.1::real", 0.1),
        ("9007199254740993", 9007199254740993),
        ("9007199254740993::numeric", 9007199254740993),
        ("12345678901234567890123", "12345678901234567890123"),
        ("1 < 2", "true"),
        ("null::boolean", None),
        ("null::numeric", None),
        ("'Zürich'", "Zürich"),
        ("date '2020-02-01'", "2020-02-01"),
        ("date 'infinity'", "infinity"),
        ("array[1, 2]", "{1,2}"),
        ("""'{"a": true}'::jsonb""", '{"a": true}'),
        ("'null'::json", "null"),
        ("'ab'::bytea", r"\x6162"),
    ],
)
def test_numbers_are_exact_and_all_else_is_spelt_as_the_database_does(running, expression, cell):
    assert run_query(running.url(), f"select {expression} as x")["x"].to_list() == [cell]


@pytest.mark.parametrize("ending", ["", ";", " ;\n", " -- all", "; -- all\n", "; /* all; */", "\n-- 100%s;"])
def test_percent_signs_and_the_end_of_a_query_are_left_alone(database, ending):
    query = "-- one arm\nwith a as (select * from north) select age % 2 as odd from a where arm like '%ow%'"
    assert len(run_query(database.url(), query + ending)) == (SITES["north"].arm == "low").sum()


def test_the_order_of_rows_does_not_depend_on_the_database(database, monkeypatch):
    whole = run_query(database.url(), EVERYTHING)
    monkeypatch.setattr(postgres, "_ROWS_AT_ONCE", 7)
    assert run_query(database.url(), EVERYTHING + " order by random()").equals(whole) and len(whole) == 120


@pytest.mark.parametrize(
    "query",
    [
        "delete from north returning *",
        "with gone as (delete from north returning *) select * from gone",
        "select 1; commit; delete from north",
        "select wipe()",
        "select set_config('transaction_read_only', 'off', true), wipe()",
        "select * into copied from north",
    ],
)
def test_a_query_cannot_write(database, query):
    database.execute("create or replace function wipe() returns int language sql as 'delete from north returning 1'")
    with pytest.raises(InputError, match="query fails"):
        run_query(database.url(), query)
    assert database.execute("select count(*), to_regclass('copied') from north") == [(120, None)]


def test_what_a_read_only_transaction_lets_through_is_rolled_back(running):
    with contextlib.suppress(InputError):  # later releases of PostgreSQL refuse it
        run_query(running.url(), "select lo_create(0)")
    assert running.execute("select count(*) from pg_largeobject_metadata") == [(0,)]


@pytest.mark.parametrize(
    ("query", "cause"),
    [("select 1 as a, 2 as a", "two columns one name"), ("select from north", "no columns"), ("", "query fails")],
)
def test_a_result_that_is_no_table_is_refused(database, query, cause):
    with pytest.raises(InputError, match=cause):
        run_query(database.url(), query)


def test_a_locked_table_does_not_hold_the_site_for_ever(database, monkeypatch):
    monkeypatch.setattr(postgres, "_LOCK_SECONDS", 0.05)
    with database.connect() as other, other.transaction():
        other.execute("lock table north")
        with pytest.raises(InputError, match="query fails") as error:
            run_query(database.url(), EVERYTHING)
    assert "lock timeout" in error.value.private


@pytest.mark.slow
def test_a_fault_ends_that_job_alone_and_the_password_goes_nowhere(study_on, database, tmp_path, caplog):
    study, errors = study_on("select *, (case when age > 200 then sex end)::int as z from north"), []

    def refused(cause):
        with pytest.raises(InputError, match=f"site 'north': {cause}") as error:
            hub.run(JOB)
        errors.append(str(error.value))

    logger = logging.getLogger("starfed")
    with mock.patch.object(logger, "handlers", [caplog.handler]), study.start().analyst() as hub:
        database.stop()
        try:
            id = hub.submit(JOB)
            wait_until(lambda: "'north' (its database cannot be reached" in hub.jobs()[0]["detail"])
        finally:
            database.start()
        assert hub.result(id).converged
        database.execute("alter table north rename to away")
        refused("its query fails")
        database.execute("alter table away rename to north; insert into north (age, sex) values (201, 'Kurt')")
        refused("its query fails")
        database.execute("delete from north where age > 200")
        assert fitted(hub) == pooled()
    assert 'relation "north" does not exist' in caplog.text and "Kurt" in caplog.text and PASSWORD not in caplog.text
    kept = [path for folder in (tmp_path / "hub", study.state("north")) for path in folder.rglob("*") if path.is_file()]
    everything = "".join([*errors, *(path.read_text(errors="replace") for path in kept)])
    assert "its query fails" in everything
    assert not any(word in everything for word in (PASSWORD, "Kurt", "from north", database.folder.name))


@pytest.mark.parametrize("password", ["sword@fish", "sword/fish", "12/fish", "sword%fish", "sword fish", "s/w?fish"])
def test_a_password_that_breaks_the_url_is_neither_shown_nor_dialled(password):
    pytest.importorskip("psycopg")
    with mock.patch("psycopg.connect", side_effect=AssertionError), pytest.raises(InputError, match="URL") as error:
        run_query(f"postgresql://site:{password}@127.0.0.1/postgres", "select 1")
    assert "fish" not in error.value.in_full()


def test_check_shows_a_querys_columns_and_its_faults(database, tmp_path):
    def check(query, *more, password=PASSWORD):
        top = {"name": "north", "server": "127.0.0.1:7461", "data": {"url": database.url(password), "query": query}}
        (tmp_path / "site.toml").write_text(toml_text({"top": top}).removeprefix("[top]\n"))
        run = cli("check", tmp_path / "site.toml", *more)
        assert password not in run.out + run.err
        return run

    odd = "date '2020-01-01' + age as seen, array[age, y] as pair, json_build_object('a', age) as j, sex::bytea as b"
    shown = check(query := f"select *, {odd}, nullif(y, 0) as gaps from north")
    gaps = f"gaps: numbers from 1 to 1; {(SITES['north'].y == 0).sum()} missing"
    parts = [
        "the query: 120 rows",
        "smoker: levels 'false', 'true'",
        "sex: levels 'f', 'm'",
        "seen: dates from 2020-01-31",
        gaps,
    ]
    assert shown.code == 0 and all(part in shown.out for part in [*parts, "pair: nothing", "j: nothing"])
    with_job = check(query, "--job", write_job(tmp_path, JOB))
    assert with_job.code == 0 and "a gradient" in with_job.out
    for run, cause in (
        (check("selec 1"), "syntax error"),
        (check(EVERYTHING, password="tunafish"), "authentication failed"),
        (check(EVERYTHING + " where false", "--job", tmp_path / "job.toml"), "rows"),
    ):
        assert run.code == 2 and cause in run.err


def test_a_querys_dates_are_days(study_on):
    query = (
        "select y, age, date '2020-01-01' + age as entry, timestamp '2020-01-01 12:00' + (age + "
        "visits) * interval '1 day' as exit from north"
    )
    study = study_on(query, sites={"north": SITES["north"]}).start()
    found = study.analyst().run({"data": {"formula": "y ~ I(exit - entry)", "where": "entry >= '2020-02-10'"}}).model
    expected = smf.logit("y ~ I(visits + 0.5)", SITES["north"][SITES["north"].age >= 40]).fit(disp=0)
    assert flat(found) == pytest.approx(expected.params.to_numpy(), abs=1e-6)


@pytest.mark.parametrize(
    ("variable", "in_url", "seconds"), [("", "", 20), ("90", "", 90), ("90", "?connect_timeout=7", 7)]
)
def test_a_sites_own_time_to_connect_goes_first(monkeypatch, variable, in_url, seconds):
    conninfo = pytest.importorskip("psycopg.conninfo")
    monkeypatch.setenv("PGCONNECT_TIMEOUT", variable)
    assert conninfo.timeout_from_conninfo(postgres._options(f"postgresql://127.0.0.1/db{in_url}")) == seconds
