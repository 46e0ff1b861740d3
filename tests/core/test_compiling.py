"""Compiled code is never stale, and only what is needed is compiled."""

import subprocess
import sys
from pathlib import Path

import pytest

from pp_expansion import core

MAIN = """
from tiny.core.compiling import part, part_if
from tiny.middle import factor

@part_if(lambda subject: subject == "large")
def squared(x: int) -> int:
    return x * x

@part
def scaled(x: int) -> int:
    return factor() * (squared(x) if x > 1 else x)
"""
MIDDLE = """
from tiny.core.compiling import kernel
from tiny.constants import FACTOR

@kernel
def factor():
    return FACTOR
"""
PROGRAM = """
from tiny.core.compiling import load_parts
from tiny.main import scaled
load_parts([scaled], {subject!r}, announce=True)
print(scaled({x}))
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Importing all of pp_expansion several times would take long."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "tiny" / "core").mkdir(parents=True)
    texts = {"__init__": "", "core/__init__": "", "main": MAIN, "middle": MIDDLE, "constants": "FACTOR = 2"}
    for name in ("arrays", "clock", "compiling"):
        source = Path(core.__file__).with_name(f"{name}.py").read_text()
        texts[f"core/{name}"] = source.replace("pp_expansion", "tiny")
    for name, text in texts.items():
        (tmp_path / "tiny" / f"{name}.py").write_text(text)
    return tmp_path / "tiny"


def answer(package, subject, x):
    """Return whether it compiled, and the last line that it printed."""
    command = [sys.executable, "-B", "-c", PROGRAM.format(subject=subject, x=x)]
    done = subprocess.run(command, cwd=package.parent, text=True, capture_output=True)
    return "Compiling" in done.stdout, (done.stdout + done.stderr).splitlines()[-1]


@pytest.mark.long
def test_a_change_two_imports_away_compiles_again_and_clears_the_old_code(package):
    assert [answer(package, "large", 3), answer(package, "large", 3)] == [(True, "18"), (False, "18")]
    (package / "constants.py").write_text("FACTOR = 3")
    assert answer(package, "large", 3) == (True, "27")
    assert len(list(package.parent.rglob("*.nbi"))) == 2


@pytest.mark.long
def test_a_part_that_is_not_needed_is_not_compiled_and_cannot_be_called(package):
    assert answer(package, "small", 1) == (True, "2")
    assert len(list(package.parent.rglob("*.nbi"))) == 1
    assert answer(package, "small", 3) == (False, "AssertionError: tiny.main.squared is not loaded.")
