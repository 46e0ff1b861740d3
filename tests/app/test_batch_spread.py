"""The spread over draws, on grids whose plans can be worked out by hand."""

import math
from concurrent.futures import ThreadPoolExecutor

import pandapower as pp
import pytest
from grids import feeder, one_year, street

import pp_expansion as ppe

TWO_STAGES = ppe.Horizon([2030, 2035], 2036, 0.0)


def run(nets, horizon=TWO_STAGES, **options):
    with ThreadPoolExecutor(1) as executor:
        return ppe.plan_many([(net, horizon) for net in nets], executor, progress=False, **options)


def draw(far_mw, year, lines=(0, 1)):
    """An old line carries 6.9 MW and a new one 27. Line 0 costs 100 to replace, and line 1 costs 10."""
    net = feeder([4.0, 0.0])
    ppe.set_forecast(net, "load", 1, year, far_mw)
    ppe.create_candidate_line_upgrades(net, list(lines), "new", [(100.0, 10.0)[line] for line in lines])
    return net


def test_places_are_matched_whatever_their_candidates_and_a_failed_draw_counts():
    nets = [draw(1, 2030), draw(4, 2035), draw(4, 2035, (1, 0)), draw(8, 2030, (1, 0)), draw(40, 2030)]
    spread = run(nets).spread()
    assert spread.cost.cost.tolist() == spread.cost.investment.tolist() == [0, 0, 100, math.inf, math.inf]
    assert spread.cost.at_least.tolist() == pytest.approx([0, 0, 100, math.inf, math.inf], rel=1e-3)
    columns = ["place", "share", "first_year", "median_year", "last_year", "median_cost"]
    assert spread.investments[columns].to_numpy().tolist() == [
        ["line 0", 0.6, 2030, 2035, 2035, 100],
        ["line 1", 0.2, 2030, 2030, 2030, 10],
    ]
    assert (spread.draws, spread.failed) == (5, (4,))
    assert "1 of 5 draws found no plan: 4." in repr(spread) and "no plan</td>" in spread._repr_html_()


def test_plans_without_a_proof_are_said_to_be_so():
    spread = run([draw(4, 2030)], method="tabu").spread()
    assert spread.cost.at_least.isna().all() and "1 of 1 draws have a plan that is not proven" in repr(spread)


def test_routes_transformers_and_inverters_have_the_same_place_in_every_draw():
    nets = [street(2, 0.002), street(2, 0.002)]
    for net, ends, replaces, roofs in zip(nets, [(3, 4), (4, 3)], [0, None], [[2], [3, 3]], strict=True):
        pp.create_load(net, pp.create_bus(net, 0.4), 0.002)
        ppe.create_candidate_line(net, *ends, 0.05, "NAYY 4x50 SE", 7.0)
        ppe.create_candidate_trafo(net, 0, 1, "0.25 MVA 20/0.4 kV", 5.0, replaces=replaces, must_build=True)
        ppe.create_candidate_inverters(net, pp.create_sgens(net, roofs, 0.001), 1.0, must_build=True)
    found = run(nets, one_year()).spread().investments
    assert found[["kind", "place", "share"]].to_numpy().tolist() == [
        ["inverter", "bus 1", 1],
        ["line", "bus 3 to bus 4", 1],
        ["trafo", "trafo 0", 1],
    ]


@pytest.mark.parametrize(
    ("nets", "fault"),
    [([[1.0], [1.0, 1.0]], "the grid of 1 is not that of 0"), ([[40.0]], "no study has a plan")],
)
def test_what_has_no_spread(nets, fault):
    with pytest.raises(ppe.InvalidInput, match=fault):
        run(map(feeder, nets)).spread()
