"""A proof yields to pandapower. The planner's own power flow is made wrong on purpose here."""

from dataclasses import replace

import pandapower as pp
import pytest
from grids import THICK, THIN, cable, holds, one_year, plan

import pp_expansion as ppe
from pp_expansion.network.read import grid
from pp_expansion.solve.run import Run


def misread(monkeypatch, column, factor):
    """Only the thin cable is misread, so a plan that replaces it agrees with runpp."""
    line_branch = grid.line_branch

    def wrong(element, buses, line, *further):
        cells = line | {column: line[column] * factor} if line["std_type"] == THIN else line
        return line_branch(element, buses, cells, *further)

    monkeypatch.setattr(grid, "line_branch", wrong)


def loaded(p_mw, upgrade=True, **bus):
    net = cable(**bus)
    pp.create_load(net, 1, p_mw)
    if upgrade:
        ppe.create_candidate_line_upgrade(net, 0, THICK, 1e5)
    return net


def assert_unproven(result, words):
    assert (result.status, result.bound, result.gap) == ("feasible", None, None)
    assert result.history.bound.isna().all() and result.steps.bound.isna().all()
    assert "disagree" in result.notes[0] and words in result.notes[0] and result.notes[0] in str(result)


@pytest.mark.parametrize("upgrade", [True, False])
def test_a_grid_that_holds_in_runpp_gets_no_cable_and_no_verdict_of_infeasible(monkeypatch, upgrade):
    net = loaded(6.0, upgrade)
    assert holds(net)
    misread(monkeypatch, "max_i_ka", 0.5)
    result = plan(net, one_year())
    assert result.cost == 0 and result.investments.empty
    assert_unproven(result, "only pandapower finds that the limits hold")


def test_a_difference_that_the_plan_replaces_still_voids_the_bound(monkeypatch):
    misread(monkeypatch, "r_ohm_per_km", 1.5)
    result = plan(loaded(10.0), one_year())
    assert result.cost == 1e5 and result.validation.vm_error_pu.max() < 1e-9
    assert_unproven(result, "voltages")


def test_no_study_is_called_infeasible_by_a_model_that_differs(monkeypatch):
    misread(monkeypatch, "r_ohm_per_km", 1.5)
    with pytest.raises(ppe.NoPlanFound, match="disagree"):
        plan(loaded(10.0, upgrade=False), one_year())


def test_check_limits_and_evaluate_say_so_too(monkeypatch):
    misread(monkeypatch, "r_ohm_per_km", 1.5)
    with pytest.warns(UserWarning, match="disagree"):
        assert ppe.check_limits(loaded(6.0), one_year()).empty
    assert "disagree" in str(ppe.evaluate(loaded(6.0), one_year(), []))


@pytest.mark.parametrize("bound", [-40.0, 0.0, 0.004])
def test_a_bound_that_says_nothing_is_no_proof(monkeypatch, bound):
    prove = Run.prove
    monkeypatch.setattr(Run, "prove", lambda run, found, **options: prove(run, min(found, bound)))
    result = plan(loaded(10.0), one_year())
    assert (result.cost, result.bound, result.gap) == (1e5, None, None) and result.history.bound.isna().all()
    for shown in (result, replace(result, bound=bound)):  # the second as an earlier release has stored it
        assert "No bound was proven" in str(shown)


def test_a_plan_for_nothing_is_proven_without_a_figure():
    assert "Proven: no plan costs less\n" in str(plan(loaded(1.0), one_year()))
