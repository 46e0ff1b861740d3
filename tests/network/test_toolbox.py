"""Our tables survive pandapower's toolbox, or the loss is named."""

import copy
import warnings
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from grids import feeder, one_year, plan
from pandapower import toolbox

import pp_expansion as ppe

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def net():
    """A cable carries 6.9 MW, so only the forecast of load 0 overloads line 0."""
    net = feeder([1.0, 1.0, 1.0])
    ppe.set_forecast(net, "load", [0, 2], 2030, [8.0, 1.0])
    ppe.create_candidate_line_upgrades(net, [0, 2], "new", 5.0)
    return net


def overloaded(net):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return ppe.check_limits(net, one_year()).element_index.tolist()


def test_a_subnet_tells_of_its_lost_rows_also_once_it_has_new_ones(net, tmp_path):
    part = copy.deepcopy(toolbox.select_subnet(net, [0, 1, 2]))
    with pytest.warns(UserWarning, match="of line 0; load 0 are lost|of load 0; line 0 are lost"):
        ppe.check_limits(part, one_year())
    with pytest.warns(UserWarning, match="are lost"):
        ppe.write_study(part, one_year(), tmp_path)
    ppe.create_candidate_line_upgrade(part, 0, "new", 5.0)
    assert any("of load 0 are lost" in note for note in plan(part, one_year(), inplace=False).notes)
    part["expansion_forecast"] = net.expansion_forecast.iloc[:1]
    assert overloaded(part) == [0]


def test_a_stored_subnet_still_tells_of_its_lost_rows():
    """The sample is buses 0 to 2 of `net`, which then got a new candidate for line 0."""
    part = pp.from_json(str(SAMPLES / "subnet_v1_lost_tables.json"))
    assert part.expansion_format.lost_tables.tolist() == [True]
    assert any("of load 0 are lost" in note for note in plan(part, one_year(), inplace=False).notes)
    del part.expansion_format["lost_tables"]
    assert overloaded(part) == []


def test_rows_that_were_deleted_on_purpose_are_not_called_lost(net):
    del net["expansion_forecast"]
    assert overloaded(net) == []


def test_a_subnet_that_keeps_our_tables_names_the_rows_outside_it(net):
    with pytest.raises(ppe.InvalidInput) as error:
        overloaded(toolbox.select_subnet(net, [0, 1, 2], keep_everything_else=True))
    assert set(error.value.faults) == {
        "candidate_line 1: line 2 is not in net.line.",
        "expansion_forecast 1: element_index 2 is not in net.load.",
    }


def test_a_mended_row_is_guarded_without_a_plan_in_between(net):
    toolbox.reindex_elements(net, "load", lookup={0: 1, 1: 0})
    net.expansion_forecast.at[0, "element_index"] = 1
    assert overloaded(net) == [0]
    toolbox.reindex_elements(net, "load", lookup={0: 1, 1: 9})
    with pytest.raises(ppe.InvalidInput, match=r"element_index 1 is stale.*Set element_index to 9"):
        overloaded(net)


@pytest.mark.parametrize("cells", [{"element_index": 1}, {"element_index": 1, "anchor": None}])
def test_a_plan_anchors_an_edited_row_to_its_new_element(net, cells):
    net.expansion_forecast.loc[0, list(cells)] = list(cells.values())
    ppe.create_candidate_line_upgrade(net, 1, "new", 5.0)
    assert plan(net, one_year()).cost == 10
    toolbox.reindex_elements(net, "load", lookup={1: 9})
    pp.create_load(net, 3, 0.0, index=1)
    with pytest.raises(ppe.InvalidInput, match="Set element_index to 9"):
        overloaded(net)


@pytest.mark.parametrize(
    "change",
    [
        lambda net: toolbox.replace_pq_elmtype(net, "load", "sgen", [0]),
        lambda net: toolbox.replace_line_by_impedance(net, [0], only_valid_replace=False),
        lambda net: toolbox.create_continuous_elements_index(net, start=1),
        lambda net: (toolbox.drop_lines(net, [2]), pp.create_line(net, 1, 3, 1.0, "old")),
    ],
)
def test_a_row_that_has_lost_its_element_is_named(net, change):
    change(net)
    with pytest.raises(ppe.InvalidInput, match=r"(candidate_line|expansion_forecast) \d: "):
        overloaded(net)


def test_names_that_two_merged_nets_share_are_told_of():
    parts = [feeder([1.0] * 4), feeder([1.0] * 4)]
    toolbox.create_continuous_elements_index(parts[1], start=10)
    for part in parts:
        ppe.create_candidate_line_upgrades(part, part.line.index, "new", 1.0, job=["a", "a", "b", "b"])
        ppe.set_ev_demand(part, 2030, 0.1)
    merged = toolbox.merge_nets(*parts, validate=False, net2_reindex_log_level=None)
    with pytest.warns(UserWarning) as caught:
        ppe.check_limits(merged, one_year())
    said = " ".join(str(warning.message) for warning in caught)
    assert "share the job a, b" in said and "row 1 has the year and zone" in said


def test_a_planned_net_with_a_regulator():
    net = feeder([1.0, 1.0])
    pp.create_switch(net, 1, 1, "l")
    ppe.create_candidate_regulator(net, 1, 1.0, side="from", must_build=True)
    before = copy.deepcopy(net)
    plan(net, one_year())
    with pytest.warns(UserWarning) as caught:
        ppe.check_limits(toolbox.select_subnet(net, net.bus.index), one_year())
    assert any("a plan that cannot be cleared" in str(warning.message) for warning in caught)
    for reindexed in (net, before):
        toolbox.reindex_buses(reindexed, {1: 21})
    ppe.clear_plan(net)
    for table in ("line", "switch"):
        pd.testing.assert_frame_equal(net[table], before[table], check_dtype=False)
