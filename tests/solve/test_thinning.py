"""No job of a plan that is shown can be dropped, postponed or made smaller, however wasteful the method's plan."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest
from grids import auto_with, built, feeder, holds, losses_mw, one_year, plan
from outages import assert_secure, ring

import pp_expansion as ppe
from pp_expansion.model.plan import Decision
from pp_expansion.solve import strategy, thinning

SIZES = {"middle": 2, "new": 4}
"""By what each divides the old line's impedance, and multiplies its rating."""
YEARS = [2030, 2035]


def offer_the_largest(engine):
    """Build the last candidate of every edge, and all units of every device, at once."""
    run, problem = engine.run, engine.run.problem
    units, on_edge = run.untouched().units, problem.investments["edge"]
    units[:, on_edge < 0] = problem.investments["max_units"][on_edge < 0]
    for edge in np.unique(on_edge[on_edge >= 0]):
        units[:, problem.options_of(edge)[-1]] = 1
    run.offer(run.flow.run(Decision(units, run.untouched().closed)))


@pytest.fixture
def wasteful(monkeypatch):
    """Thinning is all that follows the wasteful plan."""
    auto_with(monkeypatch, offer_the_largest, closes=False)
    monkeypatch.setitem(strategy.METHODS, "auto", strategy.METHODS["auto"]._replace(thins=True))


def sagging(seed):
    random = np.random.default_rng(seed)
    net = feeder(random.uniform(1, 2, 4), r_ohm=1.5, x_ohm=0.6)
    net.bus["min_vm_pu"] = random.uniform(0.95, 0.965)
    pp.create_std_type(
        net, {"r_ohm_per_km": 0.75, "x_ohm_per_km": 0.3, "max_i_ka": 0.4, "c_nf_per_km": 0}, "middle"
    )
    for name, price in (("middle", 4e4), ("new", 7e4)):
        ppe.create_candidate_line_upgrades(net, net.line.index, name, price * random.uniform(0.9, 1.1, 4))
    return net, ppe.Horizon(
        YEARS, 2036, 0.05, 0.06, loss_price_per_mwh=random.choice([0, 15]), hold_through_stage=False
    )


def cost_by_runpp(net, horizon, jobs):
    """`jobs` has the year of each candidate. The cost is infinite if a stage fails."""
    rows, cost = net.candidate_line, 0.0
    for year, stop in itertools.pairwise([*YEARS, horizon.end_year]):
        stage = copy.deepcopy(net)
        stage.load["scaling"] = 1.06 ** (year - 2030)
        for candidate in (candidate for candidate, built_in in jobs.items() if built_in <= year):
            line, factor = rows.line[candidate], SIZES[rows.std_type[candidate]]
            stage.line.loc[line, ["r_ohm_per_km", "x_ohm_per_km", "max_i_ka"]] *= [
                1 / factor,
                1 / factor,
                factor,
            ]
        if not holds(stage):
            return np.inf
        annuity = sum(1.05 ** (2029 - priced_year) for priced_year in range(year, stop))
        cost += 8760 * horizon.loss_price_per_mwh * losses_mw(stage) * annuity
    return cost + sum(rows.cost[candidate] * 1.05 ** (2030 - year) for candidate, year in jobs.items())


@pytest.mark.quick_for(seed=[0, 2])
@pytest.mark.parametrize(("seed", "is_screened"), [(0, True), (1, True), (2, False), (3, True), (4, False)])
def test_no_single_cutback_is_valid_and_cheaper_in_runpp(wasteful, monkeypatch, seed, is_screened):
    monkeypatch.setattr(thinning, "_FEW_CUTBACKS", 0 if is_screened else 1000)
    net, horizon = sagging(seed)
    result = plan(net, horizon, inplace=False)
    jobs = dict(zip(result.investments.candidate, result.investments.year, strict=True))
    assert result.cost == pytest.approx(cost_by_runpp(net, horizon, jobs), rel=1e-7)
    assert jobs and result.cost < result.history.cost.iloc[0]
    for candidate, year in jobs.items():
        rest = {other: job for other, job in jobs.items() if other != candidate}
        trials = [rest, rest | {candidate: 2035}, rest | {candidate % 4: year}]
        assert all(cost_by_runpp(net, horizon, trial) > result.cost for trial in trials if trial != jobs)


def test_units_of_a_device_go_one_by_one_and_an_unused_site_with_them(wasteful):
    """The line carries 6.9 MVA. Of 6 MW and 5.2 Mvar, two modules of 1 Mvar leave 6.8 MVA, and one 7.3."""
    net = feeder([6.0, 0.0], r_ohm=0.05, x_ohm=0.03)
    net.load.loc[0, "q_mvar"] = 5.2
    ppe.create_candidate_capacitor(net, 1, 1.0, 1e4, max_units=5, site_cost=5e3)
    ppe.create_candidate_capacitor(net, 0, 1.0, 1e4, max_units=2, site_cost=5e3)
    result = plan(net, one_year())
    assert built(result) == [(2030, "capacitor", 0, 2)] and result.cost == pytest.approx(2.5e4) and holds(net)


def test_what_no_outage_needs_goes_and_the_rest_stays(wasteful):
    """Only a first line of the ring carries all three loads after an outage."""
    net = ring(open_line=2)
    ppe.create_candidate_line_upgrades(net, [0, 1, 2, 3], "new", 1e5)
    result = plan(net, one_year(rules=ppe.Rules(n_minus_1=True)))
    assert result.investments.candidate.tolist() == [0, 3]
    assert result.reasons().reason.str.contains("after an outage").all()
    assert_secure(result)


def test_what_must_be_built_stays(wasteful):
    net = feeder([1.0])
    ppe.create_candidate_line_upgrade(net, 0, "new", 1e4, must_build=True)
    assert built(plan(net, ppe.Horizon(YEARS, 2040, 0.05))) == [(2035, "line", 0, 1)]


def test_a_plan_that_there_was_no_work_to_thin_says_so_at_once(wasteful, tmp_path):
    net, horizon = sagging(0)
    whole = plan(net, horizon, inplace=False)
    cut = plan(net, horizon, work_limit=int(whole.steps.work[0]) + 10, inplace=False)
    assert len(cut.investments) == 4 and cut.cost > whole.cost and "Not thinned" not in str(whole)
    assert "Not thinned" in str(cut).split("\n\n")[0] and "raise work_limit" in str(cut)
    ppe.write_report(cut, tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert "Not thinned" in page[page.index('id="warnings"') :].split("</li>")[0]


def test_the_line_to_a_charger_is_no_idle_job():
    """A charger's planned power must not count as served once its bus has lost its supply."""
    net = feeder((1.0,))
    site = pp.create_bus(net, 20.0)
    ppe.create_candidate_line(net, 1, site, 1.0, "old", 5e4)
    ppe.create_candidate_evcs(net, site, 0.15, 4e4)
    ppe.create_candidate_dg(net, 1, 0.1, 1.0, "dispatchable")
    ppe.set_ev_demand(net, 2030, 0.1)
    result = plan(net, one_year(energy_price_per_mwh=50))
    assert sorted(result.investments.kind) == ["dg", "evcs", "line"] and holds(result.net(2030))
    assert "find no charger" in result.reasons().set_index("kind").reason["line"]
