import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from grids import feeder, one_year

import pp_expansion as ppe
from pp_expansion.app.batch import workers

HORIZON = one_year(
    {"hours": [100, 100], "day": [0, 0], "load": [0.5, 1], "price": [0.5, 1.5]}, energy_price_per_mwh=100
)


def study():
    net = feeder([4.0], r_ohm=1e-6, x_ohm=1e-6)
    ppe.create_candidate_dg(net, 1, 1.0, 5000.0, "dispatchable")
    ppe.create_candidate_storage(net, 1, 0.5, 2.0, 1000.0, charge_efficiency=1, discharge_efficiency=1)
    ppe.create_candidate_line_upgrade(net, 0, "new", 700.0)
    return net


def compare(net, *resources, **options):
    with ThreadPoolExecutor(1) as executor:
        return ppe.compare_resources(
            net, HORIZON, *resources, executor=executor, progress=False, gap=1e-6, **options
        )


@pytest.mark.long
def test_each_resource_is_worth_what_it_saves_on_top_of_those_before():
    net = study()
    # With twice the load, generator and storage just keep the old line of 6.9 MW within its rating.
    comparison = compare(net, uncertain=ppe.with_robustness(HORIZON, {"load": 1.0, "price": 0.1}, 1))
    table = comparison.summary
    assert list(table.index) == ["grid alone", "+ dg", "+ storage", "+ uncertainty"]
    assert list(table.operation) == pytest.approx([70_000, 50_000, 45_000, 49_500])
    assert list(table.investment) == [0, 5000, 6000, 6000]
    assert list(table.built[1:3]) == [1, 1]
    for column in ("net_benefit", "least_benefit", "most_benefit"):
        assert list(table[column]) == pytest.approx([np.nan, 15_000, 4000, -4500], abs=0.2, nan_ok=True)
    assert list(table.peak_mw) == pytest.approx([4, 3, 2.5, 2.5])
    assert list(table.peak_to_average) == pytest.approx([4 / 3, 3 / 2, 1.25, 1.25])
    assert "15,000" in repr(comparison) and "nan" not in comparison._repr_html_().lower()
    assert net.candidate_dg.in_service.all() and net.sgen.empty


def test_a_resource_that_is_not_built_gets_no_credit_for_a_better_search(monkeypatch):
    net, plan = study(), workers.plan
    net.candidate_storage["cost"] = 1e6
    margins = iter([300.0, 0.0])

    def plan_unevenly(*study, **options):
        result = plan(*study, **options)
        return dataclasses.replace(result, cost=result.cost + next(margins))

    monkeypatch.setattr(workers, "plan", plan_unevenly)
    table = compare(net, ["storage"]).summary
    assert table.cost.diff().iloc[1] == pytest.approx(-300)
    assert list(table.loc["+ storage", ["built", "net_benefit", "least_benefit"]]) == [0, 0, 0]


def test_a_case_without_a_plan_is_a_row():
    net = study()
    net.load["p_mw"] = 7.5
    table = compare(net, ["dg"], candidates=["dg"]).summary
    assert list(table.status) == ["infeasible", "optimal"]
    assert table.net_benefit.isna().all() and "No plan" in table.error.iloc[0]


@pytest.mark.parametrize(
    ("resources", "message"), [(["storge"], 'Did you mean "storage"'), ([], "name a kind")]
)
def test_faulty_resources_are_named(resources, message):
    with pytest.raises(ppe.InvalidInput, match=message):
        compare(study(), resources)
