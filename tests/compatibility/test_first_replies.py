"""A release's agents and servers know nothing of sums in a first reply, rounded matrices or the null curve."""

import pytest
import statsmodels.api as sm

from releases import federate, stored
from support import flat, frame_of, make_data

X, Y = make_data(rows=900, features=17)
FRAME = frame_of(X, Y)
POOLED = sm.GLM(Y, sm.add_constant(X[:, 1:]), sm.families.Binomial(), offset=X[:, 0]).fit(tol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("is_server_old", [False, True])
def test_a_wide_fit_with_an_offset_is_the_pooled_one_beside_a_release(tmp_path, release, today, is_server_old):
    FRAME[:300].to_csv(tmp_path / "a.csv", index=False)
    FRAME[300:].to_csv(tmp_path / "b.csv", index=False)
    job = {"data": {"label": "y", "offset": "x0"}}
    served, _ = federate(tmp_path, job, release if is_server_old else today, {"a": release, "b": today})
    assert served.code == 0, served.err
    model = stored(tmp_path / "out", "model.json")
    assert flat(model) == pytest.approx(POOLED.params, abs=1e-5)
    assert list(model["standard_errors"].values()) == pytest.approx(POOLED.bse, rel=1e-4)
