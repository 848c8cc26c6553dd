"""What the command line shows of a site's data."""

from support import cli, write_job

ROWS = "".join(f"{row},2020-01-{row + 1:02},{row % 5},{row % 2}\n" for row in range(20))


def test_check_shows_every_column_beside_unusable_ones(tmp_path):
    (tmp_path / "a.csv").write_text("age,seen,dose,y\n" + ROWS + "20,2020-02-01,n.d.,1\n")
    alone = cli("check", tmp_path / "a.csv")
    with_job = cli("check", tmp_path / "a.csv", "--job", write_job(tmp_path, {"data": {"label": "y"}}))
    assert (alone.code, with_job.code) == (0, 2)
    for shown in (alone.out, with_job.out):
        assert "age: numbers from 0 to 20" in shown and "y: numbers from 0 to 1" in shown
        assert "seen: dates from 2020-01-01 to 2020-02-01" in shown and "dose: unusable; a.csv, line 22" in shown


def test_control_characters_reach_no_output(tmp_path):
    classes = ["no", "\x1b[31myes\u202e\x9b"]
    rows = "".join(f"{row % 7},{'ab'[row % 3 > 0]}\x07,{classes[row % 2]}\n" for row in range(30))
    (tmp_path / "a.csv").write_text("x\x1b[2J,arm,y\n" + rows, encoding="utf-8")
    job = write_job(tmp_path, {"data": {"files": ["a.csv"], "label": "y"}})
    runs = [
        cli("simulate", job, "--out", tmp_path),
        cli("predict", tmp_path, tmp_path / "a.csv"),
        cli("check", tmp_path / "a.csv"),
    ]
    for shown in [*(run.out + run.err for run in runs), (tmp_path / "report.html").read_text(encoding="utf-8")]:
        assert r"\x1b[31myes\u202e\x9b" in shown and not set(shown) & set("\x07\x1b\u202e\x9b")
