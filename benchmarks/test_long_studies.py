"""Studies on public grids that take too long for the test suite. Each fails on a wrong figure.

./run test -m long tests benchmarks
"""

import pytest
from grids import THICK, auto_with, holds, losses_mw, one_year, plan
from outages import assert_secure
from pandapower.topology import create_nxgraph

import pp_expansion as ppe
from pp_expansion.solve.searching import Searching

pytestmark = pytest.mark.long


def test_oberrhein_over_three_stages(public_net):
    net = public_net("mv_oberrhein")
    for mode, price in (("replace", 120e3), ("add", 130e3)):
        ppe.create_candidate_line_upgrades(net, net.line.index, THICK, net.line.length_km * price, mode=mode)
    ppe.create_candidate_trafos(net, net.trafo.hv_bus, net.trafo.lv_bus, "25 MVA 110/20 kV", 1e6)
    horizon = ppe.Horizon([2027, 2032, 2037], 2042, 0.05, load_growth=0.04, loss_price_per_mwh=80)
    assert not ppe.check_limits(net, horizon).empty
    result = plan(net, horizon, gap=0.02)
    assert result.status == "optimal"
    assert set(result.investments.kind) == {"line", "trafo"}
    cost = (result.investments.cost / 1.05 ** (result.investments.year - 2027)).sum()
    for year in range(2027, 2042):
        stage = result.net(year)
        assert stage.load.p_mw.sum() == pytest.approx(net.load.p_mw.sum() * 1.04 ** (year - 2027))
        assert holds(stage)
        assert _is_radial(stage)
        cost += losses_mw(stage) * 8760 * 80 / 1.05 ** (year + 1 - 2027)
    assert result.cost == pytest.approx(cost, rel=1e-7)


def _is_radial(net):
    graph = create_nxgraph(net, multi=False)
    return graph.number_of_edges() == graph.number_of_nodes() - len(net.ext_grid)


@pytest.mark.parametrize("reconfigure", [True, False])
def test_simbench_rural_under_high_load_and_high_wind(public_net, reconfigure):
    net = public_net("1-MV-rural--2-sw")
    for parallel, price in ((1, 120e3), (2, 200e3)):
        ppe.create_candidate_line_upgrades(
            net, net.line.index, THICK, net.line.length_km * price, parallel=parallel
        )
    ppe.create_candidate_trafos(net, net.trafo.hv_bus, net.trafo.lv_bus, net.trafo.std_type, 1e6)
    horizon = ppe.Horizon([2027], 2028, 0.05, scenarios=ppe.simbench_scenarios(net, ["hL", "lW"]))
    assert ppe.check_limits(net, horizon).query("quantity == 'vm_pu'").worst_value.max() > 1.11
    result = plan(net, horizon, gap=0.02, reconfigure=reconfigure)
    assert result.status == "optimal"
    assert all(holds(result.net(2027, case)) for case in ("hL", "lW"))


def test_mv_oberrhein_survives_every_outage_with_generated_candidates(public_net, monkeypatch):
    auto_with(monkeypatch, Searching.size_for_outages)
    net, horizon = public_net("mv_oberrhein"), one_year(rules=ppe.Rules(n_minus_1=True))
    net.load["needs_backup"] = ppe.can_be_backed_up(net, horizon)
    ppe.generate_candidates(net, horizon)
    result = plan(net, horizon, method="tabu")
    assert net.load.needs_backup.sum() > 100 and len(result.investments)
    assert assert_secure(result, steps=6) > 180


@pytest.mark.parametrize("is_opened", [False, True])
def test_the_offer_for_a_high_voltage_mesh_holds_a_plan_that_is_found_at_once(
    is_opened, public_net, monkeypatch
):
    auto_with(monkeypatch, Searching.construct, closes=False)
    net, horizon = public_net("1-HV-urban--2-sw"), ppe.Horizon([2030], 2040, 0.05, 0.02)
    net.switch["switchable"] = is_opened
    ppe.generate_candidates(net, horizon)
    result = plan(net, horizon)
    assert result.cost > 0 and result.switching.empty != is_opened
    assert holds(result.net(2030)) and holds(result.net(2039))
    assert result.validation.vm_error_pu.max() < 1e-7
