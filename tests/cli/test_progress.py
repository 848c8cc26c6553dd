"""Progress where there is no terminal, as in a container's log."""

from types import SimpleNamespace

import numpy as np

from starfed import terminal


def test_a_short_run_is_seen_to_move_and_a_long_one_fills_no_log(monkeypatch):
    clock, logged = SimpleNamespace(monotonic=lambda: 0.0), []
    monkeypatch.setattr(terminal, "time", clock)
    monkeypatch.setattr(terminal, "log", SimpleNamespace(handlers=[], info=lambda _, text: logged.append(float(text))))
    monkeypatch.setattr("sys.stderr.isatty", lambda: False)
    with terminal.live_line() as show:
        for now in np.arange(0, 60, 0.25):
            clock.monotonic = now.item
            show(str(now))
    assert sum(when < 4 for when in logged) >= 3
    assert 5 <= np.diff(logged)[-1] == np.diff(logged).max() <= 5.25
