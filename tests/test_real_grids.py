"""Plans on public grids hold in runpp, as judged by the tests' own limit check."""

import pandapower as pp
import pytest
from grids import THICK, auto_with, holds, losses_mw, plan
from pandapower.topology import create_nxgraph

import pp_expansion as ppe
from pp_expansion.solve.steps import Solver


def test_oberrhein_over_three_stages(public_net):
    net = public_net("mv_oberrhein")
    for mode, price in (("replace", 120e3), ("add", 130e3)):
        ppe.create_candidate_line_upgrades(net, net.line.index, THICK, net.line.length_km * price, mode=mode)
    ppe.create_candidate_trafos(net, net.trafo.hv_bus, net.trafo.lv_bus, "25 MVA 110/20 kV", 1e6)
    horizon = ppe.Horizon([2027, 2032, 2037], 2042, 0.05, load_growth=0.04, loss_price_per_mwh=80)
    assert not ppe.check_limits(net, horizon).empty
    result = plan(net, horizon, gap=0.02, time_limit_s=600)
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
    result = plan(net, horizon, gap=0.02, time_limit_s=600, reconfigure=reconfigure)
    assert result.status == "optimal"
    assert all(holds(result.net(2027, case)) for case in ("hL", "lW"))


def test_a_large_tree_is_searched_move_by_move(monkeypatch):
    """Sixteen equal LV grids on a stiff busbar cost sixteen times what one does."""

    def grid(count):
        net = pp.create_empty_network()
        pp.create_ext_grid(net, pp.create_bus(net, 20.0))
        for _ in range(count):
            buses = pp.create_buses(net, 30, 0.4)
            pp.create_transformer(net, 0, buses[0], "0.4 MVA 20/0.4 kV")
            pp.create_lines(
                net, buses[:-1], buses[1:], [0.02 + 0.001 * (7 * n % 11) for n in range(29)], "NAYY 4x50 SE"
            )
            pp.create_loads(net, buses[1:], 0.003)
        for parallel, price in ((1, 8e4), (2, 1.1e5)):
            ppe.create_candidate_line_upgrades(
                net, net.line.index, "NAYY 4x150 SE", net.line.length_km * price, parallel=parallel
            )
        return net

    horizon = ppe.Horizon([2030], 2031, 0.0)
    one = plan(grid(1), horizon, gap=1e-4)
    assert one.status == "optimal"
    auto_with(monkeypatch, Solver.construct, Solver.search)
    assert plan(grid(16), horizon).cost == pytest.approx(16 * one.cost, rel=0.01)
