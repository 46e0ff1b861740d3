"""Runs every cell of these notebooks in one IPython shell, with brief plans. A cell that fails ends it."""

import contextlib
import io
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from IPython.core.interactiveshell import InteractiveShell

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from brief import run_briefly

run_briefly(pytest.MonkeyPatch())
plt.switch_backend("agg")
shell = InteractiveShell.instance()
for path in [Path(name).resolve() for name in sys.argv[1:]]:
    began = time.monotonic()
    shell.reset()
    with contextlib.chdir(path.parent), contextlib.redirect_stdout(io.StringIO()):
        for cell in nbformat.read(path, as_version=4).cells:
            if cell.cell_type == "code":
                shell.run_cell(cell.source).raise_error()
                plt.close("all")
    print(f"{path.name} has run in {time.monotonic() - began:.0f} s", flush=True)
