"""The manual's examples run, its links lead somewhere, and its table reference is the schema's."""

import re
import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from brief import run_briefly
from grids import holds

import pp_expansion as ppe
from pp_expansion import kinds

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, public_net):
    shutil.copytree(ROOT / "networks", tmp_path / "networks")
    monkeypatch.chdir(tmp_path)
    run_briefly(monkeypatch)
    monkeypatch.setattr("simbench.get_simbench_net", public_net)
    plt.switch_backend("agg")
    names, registered = {"__name__": __name__}, list(kinds.KINDS)
    try:
        for example in examples(page):
            exec(compile(example, page.name, "exec"), names)
        results = [value for value in names.values() if isinstance(value, ppe.Result)]
        assert results or "= ppe.plan(" not in "".join(examples(page))
        for result in (result for result in results if result.status != "invalid"):
            assert holds(result.net(result.horizon.end_year - 1))
    finally:
        kinds.KINDS[:] = registered
        plt.close("all")
    if page.name == "uncertainty.md":
        assert names["plain"].investments.empty and len(names["safe"].investments) == 1
        assert len(names["replayed"].violations)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_names_exist(page):
    text = page.read_text(encoding="utf-8")
    assert [
        link for link in re.findall(r"\]\(([^)#:]+)[)#]", text) if not (page.parent / link).exists()
    ] == []
    assert set(re.findall(r"\bppe\.([a-zA-Z]\w*)", text)) <= set(ppe.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_heading(page):
    def anchors(target):
        headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    links = re.findall(r"\]\(([^)#:]*)#([^)]+)\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if link[1] not in anchors(page.parent / (link[0] or page.name))] == []


def test_every_public_name_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    plurals = [
        name
        for name in ppe.__all__
        if name.startswith("create_") and {name[:-1], name[:-2]} & set(ppe.__all__)
    ]
    assert [name for name in ppe.__all__ if name not in manual and name not in plurals] == []
    assert all(getattr(ppe, name).__doc__ for name in ppe.__all__)


def test_the_table_reference_is_up_to_date():
    expected = runpy.run_path(str(ROOT / "docs" / "make_tables.py"))["page"]()
    assert (ROOT / "docs" / "reference" / "tables.md").read_text(encoding="utf-8") == expected
