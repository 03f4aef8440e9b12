"""The line of progress, in a pseudo-terminal and through a pipe."""

import os
import re
import select
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lowrank_lif as ll
from lowrank_lif import _progress
from lowrank_lif._errors import warn
from lowrank_lif._progress import status, with_progress

pty = pytest.importorskip("pty")
LEVEL = "level 2, error 3.1e-03 (mesh)"
CELL = ll.Population([ll.LIF(20.0, 15.0, 0.0)], [ll.Poisson(8000.0, 0.1, 0)], dt=1.0)


class Screen:
    """Standard error, sent to a pseudo-terminal or a pipe that is read from its other end."""

    def __init__(self, ends):
        self.reader, self.stream, self.text = ends[0], os.fdopen(ends[1], "w", 1), ""

    def read(self, patience=0.0):
        is_ready = bool(select.select([self.reader], [], [], patience)[0])
        self.text += os.read(self.reader, 2**16).decode() if is_ready else ""
        return is_ready

    def wait_for(self, pattern):
        for _ in range(5000):
            if re.search(pattern, self.text) or not self.read(60):
                break
        assert re.search(pattern, self.text)

    def everything(self):
        print("\0", end="", file=self.stream, flush=True)
        self.wait_for("\0")
        self.text = self.text.replace("\0", "")
        return self.text

    def rows(self):
        """What a person sees in the end: a carriage return writes over its row."""
        rows = []
        for written in self.everything().split("\n"):
            row = ""
            for piece in written.split("\r"):
                row = piece + row[len(piece) :]
            rows.append(row.rstrip())
        return rows


@pytest.fixture
def attach(monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 0.0)
    monkeypatch.setattr(_progress, "INTERVAL", 0.005)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    screens, threads = [], set(threading.enumerate())

    def attached(make=pty.openpty):
        screens.append(Screen(make()))
        monkeypatch.setattr(sys, "stderr", screens[-1].stream)
        return screens[-1]

    yield attached
    for screen in screens:
        screen.stream.close()
        os.close(screen.reader)
    assert set(threading.enumerate()) <= threads


def lines():
    return [thread for thread in threading.enumerate() if isinstance(thread, _progress._LineDrawer)]


@pytest.mark.parametrize("ending", [StopIteration, ValueError, KeyboardInterrupt])
def test_the_clock_goes_on_without_updates_and_the_line_is_erased(attach, ending):
    screen = attach()
    with pytest.raises(ending), status("covariance") as report:
        report(LEVEL)
        screen.wait_for(rf"\[\d\d:\d\d\] covariance: {re.escape(LEVEL)}")
        lines()[0].outermost.start -= 3600
        screen.wait_for(r"\[1:\d\d:\d\d\] covariance")
        raise ending
    assert screen.rows() == [""] and not lines()


def test_nested_tasks_share_a_line_whose_labels_give_way_to_the_error(attach):
    screen = attach()
    with status("fit"):
        for k in with_progress(range(2), 2, "pairs"):
            with status("unreported"), status("rate" + "s" * 60 * k) as report:
                report(LEVEL)
                start = r"\] pairs 1/2, [\d:]+ left > " if k else r"\] fit > pairs 0/2 > rate: "
                screen.wait_for(start + re.escape(LEVEL))
                assert len(lines()) == 1
    assert screen.rows() == [""]


def test_a_label_is_not_repeated_and_an_abandoned_loop_does_not_keep_the_line(attach):
    screen = attach()
    with status("rates"):
        next(loop := with_progress(range(2), 2, "rates"))
        screen.wait_for(r"\] rates 0/2")
    assert screen.rows() == [""] and not lines()
    loop.close()


def test_a_short_call_writes_nothing(attach, monkeypatch):
    screen = attach()
    monkeypatch.setattr(_progress, "DELAY", 3600.0)
    with status("rate") as report:
        report(LEVEL)
    assert screen.everything() == ""


def test_a_pipe_gets_nothing_unless_it_is_a_notebook(attach, monkeypatch):
    screen = attach(os.pipe)
    with status("rate"):
        assert not lines()
    assert screen.everything() == ""
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    with status("rate"):
        screen.wait_for("rate")
    assert screen.rows() == [""]


def test_the_switch_holds_for_a_block_or_for_good(attach, monkeypatch):
    def is_shown():
        with status("rate"):
            return bool(lines())

    attach()
    monkeypatch.setattr(_progress, "_is_enabled", True)
    with ll.show_progress(False), ThreadPoolExecutor(1) as other:
        assert not is_shown() and not other.submit(is_shown).result()
    assert is_shown()
    ll.show_progress(False)
    with ll.show_progress():
        assert is_shown()
    assert not is_shown()
    with pytest.raises(TypeError, match="True or False"):
        ll.show_progress("off")


def test_a_warning_gets_a_row_of_its_own_and_names_the_caller(attach):
    screen = attach()
    with warnings.catch_warnings(action="always"), status("rate"):
        warnings.showwarning = lambda text, _, file, *rest: print(text, file, file=sys.stderr)
        screen.wait_for("rate")
        status("decorated")(warn)("Missed.")
    assert screen.rows() == [f"Missed. {__file__}", ""]


def test_the_workers_of_a_sweep_are_silent(attach):
    def point(x):
        with status("worker"):
            screen.wait_for("sweep > points 0/1")
            return len(lines())

    screen = attach()
    with ThreadPoolExecutor(1) as executor:
        assert ll.sweep(point, {"x": [0]}, executor)["value"].item() == 1
    assert "worker" not in screen.everything()


def test_public_calls_start_one_line_each(attach, monkeypatch):
    attach()
    labels = []
    monkeypatch.setattr(
        _progress._LineDrawer, "run", lambda line: labels.append(line.outermost.label)
    )
    ll.solve(CELL, 0.1).fano_factor(0)
    assert ll.simulate(CELL, 100.0, seed=0, warm_up=0.0).rates.shape == (1,)
    chain, start = ll.SumOfKronecker([1.0], [[np.full((2, 2), 0.5)] * 2]), np.full((2, 2), 0.25)
    ll.stationary_distribution(chain)
    ll.propagate(chain, start, 1)
    ll.SumOfKronecker.identity((2, 2)).solve(start)
    expected = "solve fano_factor simulate rates stationary_distribution propagate solve"
    assert labels == expected.split()


@pytest.mark.slow
def test_the_variable_of_tqdm_turns_it_off(attach):
    script = (
        "from lowrank_lif import _progress as p\np.DELAY = 0\n"
        "with p.status('rate'):\n    while not p._thread.line.is_drawn: pass"
    )
    for variables, is_shown in (({}, True), ({"TQDM_DISABLE": "1"}, False)):
        screen = attach()
        command, environment = [sys.executable, "-c", script], os.environ | variables
        subprocess.run(command, stderr=screen.stream, env=environment, check=True)
        assert "rate" in screen.everything() if is_shown else screen.everything() == ""
