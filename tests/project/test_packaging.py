"""The package works when installed outside the checkout, from a git URL, and from a wheel with no cache folder."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPT = """
import pathlib, sys
import matplotlib, pyomo.environ
import pandapower.networks as pn

# Importing leaves matplotlib alone. pandapower and Pyomo import pyplot themselves, so that is undone first.
settings = dict(dict.items(matplotlib.rcParams))
sys.modules.pop("matplotlib.pyplot", None), vars(matplotlib).pop("pyplot", None)
import pp_expansion as ppe
assert {"pp_expansion.present.plotting", "pp_expansion.present.report"} <= set(sys.modules)
assert "matplotlib.pyplot" not in sys.modules
assert settings == dict(dict.items(matplotlib.rcParams))

package = pathlib.Path(ppe.__file__).parent
assert package.parent == pathlib.Path(sys.argv[1]), package
assert (package / "py.typed").exists()
assert {path.name for path in package.glob("present/report/assets/*")} == set(sys.argv[3:]) != set()
net = pn.create_cigre_network_mv()
ppe.create_candidate_trafo(net, 0, 1, "40 MVA 110/20 kV", 1e6, replaces=0)
horizon = ppe.Horizon([2030], 2031, 0.05)
assert len(ppe.build_model(net, horizon).built) == 1
if sys.argv[2] == "git":  # without a cache, the kernels would take over a minute to compile
    assert ppe.plan(net, horizon, reconfigure=False, progress=False).cost == 1e6
"""


def run(*command, **options):
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.quick_for(source=["git"])
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_works(tmp_path, source):
    checkout, site = tmp_path / "checkout", tmp_path / "site"
    shutil.copytree(
        ROOT / "pp_expansion", checkout / "pp_expansion", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, checkout)
    pip = (sys.executable, "-m", "pip", "--disable-pip-version-check")
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    if source == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, checkout)
        requirement = next(tmp_path.glob("*.whl"))
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for command in (("init", "-q"), ("add", "."), (*identity, "commit", "-qm", "test")):
            run("git", *command, cwd=checkout)
        requirement = f"git+{checkout.as_uri()}"
    run(*pip, "install", *offline, "--target", site, requirement)
    assert (site / "bin" / "pp-expansion").exists()
    settings = {"PYTHONPATH": str(site)}
    if source == "wheel":
        # A file in the place of each cache folder stops even the administrator from writing there.
        for module in site.rglob("__init__.py"):
            shutil.rmtree(module.parent / "__pycache__", ignore_errors=True)
            (module.parent / "__pycache__").touch()
        (blocked := tmp_path / "blocked").touch()
        settings |= dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA", "NUMBA_CACHE_DIR"), str(blocked))
    else:  # what is compiled already saves a minute
        for path in ROOT.glob("pp_expansion/**/*.nb[ic]"):
            shutil.copy(path, site / path.relative_to(ROOT))
    assets = [path.name for path in ROOT.glob("pp_expansion/present/report/assets/*")]
    run(sys.executable, "-c", SCRIPT, site, source, *assets, cwd=tmp_path, env=os.environ | settings)
