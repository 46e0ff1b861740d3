"""Ctrl-C, sent as soon as a call has begun to change a net or a folder, leaves that wholly new."""

import copy
import os
import signal
import sys
from contextlib import contextmanager, nullcontext

import pytest
from grids import feeder, one_year, plan

import pp_expansion as ppe
from pp_expansion.files.writing import write_files


@contextmanager
def ctrl_c_when(has_begun):
    sent = []

    def watch(frame, event, argument):
        if event == "return" and "pp_expansion" in frame.f_code.co_filename and has_begun():
            sys.setprofile(None)
            sent.append(True)
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(None)
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert sent


@pytest.fixture(scope="module")
def planned():
    net = feeder([8.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1.0)
    ppe.set_forecast(net, "load", 0, 2030, 8.0)
    plan(net, one_year(), method="tabu")
    return net


def adopt(net):
    ppe.add_adoption(net, one_year(), {"wallbox": {2030: 1.0}}, p_mw={"wallbox": 0.002}, buses=[1, 1])


CHANGES = {
    "clear_plan": ppe.clear_plan,
    "set_forecast": lambda net: ppe.set_forecast(net, "load", 0, 2030, 9.0),
    "add_adoption": adopt,
    "generate_candidates": lambda net: ppe.generate_candidates(net, measures=["larger_line"]),
    "plan": lambda net: plan(net, one_year(load_growth=0.1), method="tabu"),
}


def outline(net):
    return {name: (table.shape, list(table)) for name, table in net.items() if hasattr(table, "columns")}


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.quick_for(name=["clear_plan", "set_forecast", "add_adoption", "plan"])
def test_a_net_is_never_left_half_changed(planned, name):
    whole, net = copy.deepcopy(planned), copy.deepcopy(planned)
    CHANGES[name](whole)
    count, forecasts = len(net), net.expansion_forecast
    ending = nullcontext() if name == "plan" else pytest.raises(KeyboardInterrupt)
    with ctrl_c_when(lambda: len(net) != count or net["expansion_forecast"] is not forecasts), ending:
        CHANGES[name](net)
    assert outline(net) == outline(whole) and net.line.equals(whole.line)


def test_a_folder_is_never_left_half_written(tmp_path):
    write_files(tmp_path, {"a": b"old", "b": b"old", "c": b"old"})
    real = os.replace

    def interrupted(source, target):
        real(source, target)
        signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", interrupted)
        write_files(tmp_path, {"a": b"new", "b": b"new", "c": None})
    signal.signal(signal.SIGINT, before)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"new", "b": b"new"}
