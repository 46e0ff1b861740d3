"""Compiled code is never stale."""

import os
import shutil
import subprocess
import sys

from pp_expansion.core import compiling

MAIN = """
from tiny.compiling import entry
from tiny.middle import factor

@entry
def scaled(x):
    return factor() * x
"""
MIDDLE = """
from tiny.compiling import kernel
from tiny.constants import FACTOR

@kernel
def factor():
    return FACTOR
"""


def answer(folder):
    code = "from tiny.main import scaled; print(scaled(1), len(scaled.stats.cache_hits))"
    return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=folder, text=True).split()


def test_a_change_two_imports_away_compiles_again_and_clears_the_old_code(tmp_path):
    (package := tmp_path / "tiny").mkdir()
    for name, text in {"__init__": "", "main": MAIN, "middle": MIDDLE, "constants": "FACTOR = 2"}.items():
        (package / f"{name}.py").write_text(text)
    shutil.copy(compiling.__file__, package)  # importing all of pp_expansion three times would take long
    assert [answer(tmp_path), answer(tmp_path)] == [["2", "0"], ["2", "1"]]
    (package / "constants.py").write_text("FACTOR = 3")
    assert answer(tmp_path) == ["3", "0"]
    assert len(list(tmp_path.rglob("*.nbi"))) == ("NUMBA_CACHE_DIR" not in os.environ)
