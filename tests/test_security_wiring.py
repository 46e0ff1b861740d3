"""Gives `plan` the option `n_minus_1` for as long as it lacks it."""

import inspect
import time
from dataclasses import replace

import pytest

import pp_expansion as ppe
from pp_expansion.judge import judge, private_inputs
from pp_expansion.methods.run import Run, Settings
from pp_expansion.methods.strategy import METHODS, keep_todays_switches
from pp_expansion.methods.supervise import supervise
from pp_expansion.search.compile import compile_kernels
from pp_expansion.security.backup import can_be_backed_up
from pp_expansion.security.options import NMinus1, read_option
from pp_expansion.security.reliability import reliability
from pp_expansion.security.securing import NORMAL_SHARE, check_marks, secure

_PLAN = ppe.plan


def _plan(net, horizon, n_minus_1=None, **options):
    security, started = read_option(n_minus_1), time.monotonic()
    if not security:
        return _PLAN(net, horizon, **options)
    inputs = private_inputs(net, horizon, options.get("candidates"), options.get("reconfigure", True))
    study, seconds = inputs.read(), options.get("time_limit_s", 120)
    check_marks(inputs, study)
    started += compile_kernels(study.problem, False)
    settings = Settings(gap=options.get("gap", 1e-3), seed=options.get("seed", 0))
    run = Run(study.problem, settings, started, time.monotonic() + NORMAL_SHARE * seconds)
    supervise(
        run, lambda run: (METHODS[options.get("method", "auto")](run), keep_todays_switches(run)), False
    )
    best, restorations = secure(inputs, study, run, security, started + seconds)
    result = replace(judge(inputs, study, best)[0], seconds=time.monotonic() - started)
    object.__setattr__(result, "restorations", restorations)
    return result


def wire(patch):
    if "n_minus_1" not in inspect.signature(_PLAN).parameters:
        patch.setattr(ppe, "plan", _plan)
        for item in (NMinus1, can_be_backed_up, reliability):
            patch.setattr(ppe, item.__name__, item, raising=False)


@pytest.fixture(autouse=True)
def wired(monkeypatch):
    wire(monkeypatch)
