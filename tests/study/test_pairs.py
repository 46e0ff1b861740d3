"""Every feature with every other: no pair is refused, and the plan is the cheapest of all that runpp confirms."""

import dataclasses
import inspect
import itertools
import math

import pytest
from features import COVERED, FEATURES, METHODS, Study
from grids import holds, plan
from outages import assert_secure

import pp_expansion as ppe
from pp_expansion.network.kinds import KINDS, candidate_kinds
from pp_expansion.solve import conditions

NO_FEATURES = {
    *(
        "net",
        "horizon",
        "candidates",
        "inplace",
        "progress",
        "seed",
        "threads",
        "time_limit_s",
        "work_limit",
        "gap",
    ),
    *("solver", "flow_model", "accuracy"),
    *(
        "end_year",
        "discount_rate",
        "scenarios",
        "rules",
        "currency",
        "end_of_horizon",
        "static",
        "hold_through_stage",
    ),
}
"""They say how a study is solved or priced, and bring no limit or asset that another could clash with."""
RIVALS = [
    *itertools.combinations(METHODS, 2),
    ("constraints_on_building", "constraints_with_variables"),
    *(("constraints_with_variables", method) for method in METHODS if method != "milp"),
]
"""They set the same argument, or one implies the method."""
CLASHES = {
    ("phases", "three_windings"): "runpp_3ph cannot solve",
    ("curtailment", "inverters"): "candidate_inverter",
    ("tap", "tap_controllers"): "candidate_tap",
}
"""pandapower cannot judge the first. In the others, both would set the same cell of one element."""
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if pair not in (*RIVALS, *CLASHES)]
QUICK = [("constraints_with_variables", "outages")]


def test_every_argument_rule_and_kind_is_in_some_feature():
    names = {*inspect.signature(ppe.plan).parameters, *(kind.name for kind in KINDS)}
    names |= {
        item.name for owner in (ppe.Horizon, ppe.Rules, ppe.NMinus1) for item in dataclasses.fields(owner)
    }
    assert names - NO_FEATURES == COVERED


def study_with(features):
    study = Study()
    for name in features:
        FEATURES[name](study)
    return study


@pytest.mark.parametrize("pair", CLASHES, ids="+".join)
def test_a_pair_that_cannot_be_had_is_named(pair):
    study = study_with(pair)
    try:
        said = " ".join(plan(study.net, study.whole_horizon()).notes)
    except ppe.InvalidInput as error:
        said = str(error)
    assert CLASHES[pair] in said


def all_investments(study, horizon):
    """Yield each way to build the candidates, with the least that it can cost."""
    offers = [
        (kind, index, cost)
        for kind, table in candidate_kinds().items()
        for index, cost in study.net.get(table.name, {}).get("cost", {}).items()
        if (kind, index) != study.forbidden
    ]
    for years in itertools.product([None, *horizon.years], repeat=len(offers)):
        chosen = [(year, *offer) for year, offer in zip(years, offers, strict=True) if year]
        rows = [{"year": year, "kind": kind, "candidate": index} for year, kind, index, _ in chosen]
        yield (
            rows,
            sum(cost / (1 + horizon.discount_rate) ** (year - horizon.years[0]) for year, *_, cost in chosen),
        )


def cheapest_by_enumeration(study, horizon, below):
    least = math.inf
    for rows, least_cost in sorted(all_investments(study, horizon), key=lambda offer: offer[1]):
        if least_cost >= min(least, below):
            break
        result = ppe.evaluate(study.net, horizon, rows, reconfigure=study.options.get("reconfigure", True))
        least = min(least, result.cost if result.status != "invalid" else math.inf)
    return least


def with_the_series_peak(study):
    """As one more scenario, which has no hours."""
    if "series" in study.options:
        peak = {"hours": 0, **study.options["series"].max()}
        study.scenarios = {
            name: [*column, peak.get(name, column[0])] for name, column in study.scenarios.items()
        }
    return study.whole_horizon()


@pytest.mark.quick_for(pair=QUICK)
@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_a_pair_gets_the_cheapest_valid_plan(pair, work_limit=3e7):
    study = study_with(pair)
    try:
        result = plan(
            study.net, study.whole_horizon(), inplace=False, gap=1e-4, work_limit=work_limit, **study.options
        )
    except (ppe.NoPlanFound, ppe.PlanningInfeasible):
        assert cheapest_by_enumeration(study, with_the_series_peak(study), math.inf) == math.inf
        return
    assert study.forbidden not in zip(result.investments.kind, result.investments.candidate, strict=True)
    if not study.net.controller.size:
        assert all(holds(result.net(year)) for year in result.horizon.years)
    if "n_minus_1" in study.rules:
        assert_secure(result, percent=130, band=(0.85, 1.12), radial=False)
    if "series" in study.options:
        assert ppe.assess(result, study.options["series"], optimise=True, progress=False).probability == 0
    cheapest = cheapest_by_enumeration(study, with_the_series_peak(study), result.cost + 1)
    assert result.cost <= cheapest * 1.002 + 1
    assert result.bound is None or result.bound <= cheapest * 1.0001 + 1


@pytest.mark.long
@pytest.mark.parametrize(
    "pair", [pair for pair in PAIRS if {"outages", "constraints_on_building"} & set(pair)], ids="+".join
)
def test_the_steps_for_large_grids_take_them_too(pair, monkeypatch):
    monkeypatch.setattr(conditions, "small_model", lambda engine: False)
    test_a_pair_gets_the_cheapest_valid_plan(pair, work_limit=2e6)
