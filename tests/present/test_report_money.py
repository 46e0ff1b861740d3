"""The currency, and the warning that prices are placeholders."""

import dataclasses
import pickle
import shutil
from pathlib import Path

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pp_expansion as ppe
from pp_expansion.present.folder import save_result
from pp_expansion.study.prices import has_placeholder_price

HORIZON = ppe.Horizon([2030], 2031, 0.0)
SAMPLES = Path(__file__).parents[1] / "samples"
WARNING = "Prices are placeholders"


def offered(catalogue=None):
    """Two kilometres of cable are overloaded."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 2.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 1, 10.0)
    ppe.generate_candidates(net, catalogue=catalogue)
    return net


def plan(net, currency=None):
    return ppe.plan(net, dataclasses.replace(HORIZON, currency=currency), progress=False)


@pytest.fixture(scope="module")
def result():
    return plan(offered(), "R$")


@pytest.mark.parametrize("currency", ["", " EUR", "a\nb", "x" * 13, 978, True, ["EUR"]])
def test_a_currency_is_a_short_label(currency):
    with pytest.raises(ppe.InvalidInput, match="currency must be a label"):
        dataclasses.replace(HORIZON, currency=currency)


def test_the_currency_is_stored_and_older_data_has_none(result, tmp_path):
    ppe.write_study(offered(), dataclasses.replace(HORIZON, currency="€"), tmp_path / "study")
    assert ppe.read_study(tmp_path / "study")[1].currency == "€"
    save_result(result, tmp_path / "result", False, reports=False)
    assert ppe.load_result(tmp_path / "result").horizon.currency == "R$"
    assert ppe.load_result(SAMPLES / "result_v1").horizon.currency is None
    older = dataclasses.replace(HORIZON)
    del vars(older)["currency"]
    assert pickle.loads(pickle.dumps(older)) == HORIZON


def test_a_stored_study_with_a_currency_stays_readable(tmp_path):
    shutil.copy(SAMPLES / "study_v1_rules" / "network.json", tmp_path)
    shutil.copy(SAMPLES / "study_v1_currency.toml", tmp_path / "study.toml")
    assert ppe.read_study(tmp_path)[1] == dataclasses.replace(HORIZON, currency="€")


def test_the_currency_labels_the_money_and_converts_nothing(result, tmp_path):
    # The cheapest cable at 100,000 a km, and 5,000 for the job. The horizon uses one of its 40 years.
    assert "Present cost 5,125 R$" in str(result) and "come to 205,000 R$" in str(result)
    assert "cost [R$]" in str(result)
    for name in ("plan.html", "plan.xlsx"):
        ppe.write_report(result, tmp_path / name)
    page, summary = (
        (tmp_path / "plan.html").read_text(encoding="utf-8"),
        pd.read_excel(tmp_path / "plan.xlsx"),
    )
    assert "Invest 205,000 R$ in 2030." in page and "Price [R$]" in page
    assert page.index(WARNING) < page.index("</header>")
    summary = summary.set_index("item").result
    assert summary["Currency"] == "R$" and summary["Prices"].endswith(
        "in euros, and were not converted to R$."
    )
    assert ppe.plot_costs(result, Figure().add_subplot()).get_xlabel() == r"R\$"
    assert ppe.plot_convergence(result, Figure().add_subplot()).get_ylabel() == r"present cost [R\$]"


def test_only_the_default_prices_are_called_placeholders():
    text = str(plan(offered(), "EUR"))
    assert WARNING in text and "converted" not in text
    my_catalogue, edited = ppe.default_catalogue(), offered()
    my_catalogue["cost"] *= 1.1
    edited.candidate_line["cost"] += 1
    assert WARNING not in str(plan(offered(my_catalogue))) and WARNING not in str(plan(edited))


def test_a_plan_with_some_prices_of_its_own_says_how_much_rests_on_placeholders():
    net = offered()
    ppe.create_candidate_capacitor(net, 1, 0.1, 7000, must_build=True)
    assert "205,000 of the 212,000 invested" in str(plan(net))


def test_every_generated_price_is_recognised_until_it_is_edited():
    net, kinds = pn.simple_four_bus_system(), ("line", "trafo", "switch", "station", "tap")
    net.load["p_mw"] *= 2
    ppe.generate_candidates(net)
    rows = [(kind, index) for kind in kinds for index in net[f"candidate_{kind}"].index]
    offer = pd.DataFrame(rows, columns=["kind", "candidate"])
    assert set(offer.kind) == set(kinds) and has_placeholder_price(net, offer).all()
    for kind in kinds:
        net[f"candidate_{kind}"]["cost"] *= 1.07
    assert not has_placeholder_price(net, offer).any()
