"""What a plan costs, year by year and by component.

The flows are runpp's in the cases that it has run, and the planner's own in the others.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_expansion.model.plan import Plan
from pp_expansion.network.customers import hourly_outage_costs
from pp_expansion.network.kinds.flexible_load import FLEXIBILITY
from pp_expansion.network.study import Study
from pp_expansion.network.write.stages import StageNets
from pp_expansion.network.write.validate import Check

ITEMS = (
    "investment",
    "maintenance",
    "energy",
    "losses",
    "switching",
    "substation",
    "co2",
    "fuel",
    "curtailment",
    "load_shedding",
)
"""The components of cost that every result has. Devices and priced outages may add others."""
_LEAST_WEIGHT = 1e-30
"""The floor of an infeed's weight in a mean, so that the mean is defined where no infeed carries power."""


def operation_table(study: Study, plan: Plan, check: Check) -> pd.DataFrame:
    """Return a row per case with the powers that cost money. They are NaN where there is no power flow."""
    problem = study.problem
    infeeds = plan.flows[:, : problem.n_sources]
    powers = np.column_stack([infeeds["P"].sum(axis=1), plan.outcomes["loss"], infeeds["l"].sum(axis=1)])
    powers[plan.outcomes["collapsed"]] = np.nan
    powers[check.chosen] = np.column_stack([check.cases.import_mw, check.cases.loss_mw, check.squared_mva])
    import_mw, loss_mw, squared_mva = powers.T

    infeeds_by_stage = problem.variants[problem.variants_built(plan.decision.units)[:, : problem.n_sources]]
    rates = infeeds_by_stage[problem.cases["stage"]]
    mva_price = np.average(rates["mva_price"], axis=1, weights=np.maximum(infeeds["l"], _LEAST_WEIGHT))
    emitted = plan.dispatch.p @ np.array([device.co2_t_per_mwh for device in problem.devices])
    emitted += (rates["extra_co2"] * infeeds["P"]).sum(axis=1)

    items = np.array([device.cost_item for device in problem.devices], object)
    prices = np.reshape([device.profile["price"] for device in problem.devices], (-1, len(powers))).T
    is_dearer_than_grid = (items == "fuel") & (prices > np.maximum(problem.cases["energy_price"], 0)[:, None])
    return pd.DataFrame(
        {
            "import_mw": import_mw,
            "loss_mw": loss_mw,
            "squared_mva": squared_mva,
            "year": problem.cases["year"],
            "hours": problem.cases["hours"],
            "substation_cost": squared_mva * mva_price,
            "co2_t_per_h": problem.grid_co2 * import_mw + emitted,
            "curtailed_mw": 0.0 - plan.dispatch.p @ (items == "curtailment"),
            "fuelled_mw": (plan.dispatch.p * is_dearer_than_grid).sum(axis=1),
            "dimmed_mw": plan.dispatch.p @ (items == FLEXIBILITY),
            "shed_mw": plan.dispatch.p @ (items == "load_shedding"),
        }
    )


def yearly_costs(
    study: Study, plan: Plan, stages: StageNets, investments: pd.DataFrame, operation: pd.DataFrame
) -> pd.DataFrame:
    """Return the present cost of every year by component."""
    problem = study.problem
    first_year = problem.years[0]
    weight_of = study.year_weights
    years = np.array(list(weight_of), np.int64)
    weights = np.array(list(weight_of.values()))
    costs = {item: np.zeros(len(years)) for item in ITEMS}

    # The cases of one year also stand for the years that repeat it, so those share their cost.
    priced_at = np.array([study.priced_at[year] for year in weight_of]) - first_year
    shares = _shares(weights, priced_at)
    for item, by_case in _operating_costs(study, plan, operation).items():
        costs[item] = np.bincount(problem.cases["year"] - first_year, by_case)[priced_at] * shares
    if study.prices_outages:
        costs["outages"] = _outage_costs(study, plan)

    stage_of_year = np.array([study.stage_of(year) for year in weight_of])
    maintenance = (study.investments.maintenance_costs() * plan.decision.units).sum(axis=1)
    maintenance += study.investments.existing_maintenance_costs()
    costs["maintenance"] = maintenance[stage_of_year] * _shares(weights, stage_of_year)
    np.add.at(
        costs["investment"], investments.year.to_numpy() - first_year, investments.present_cost.to_numpy()
    )
    for stage, edge, _ in stages.changes():
        if not problem.edges["is_new"][edge]:
            costs["switching"][problem.years[stage] - first_year] += problem.switching_cost[stage]
    return pd.DataFrame({"year": years, **costs, "total": sum(costs.values())})


def _outage_costs(study: Study, plan: Plan) -> np.ndarray:
    """Return the present cost of each year's interruptions; NaN if the plan has no figures for them."""
    unknown = np.full(study.problem.required.shape, np.nan)
    hours = unknown if plan.interruptions is None else plan.interruptions[:, 1]
    return np.array(
        [prices @ hours[study.stage_of(year)] for year, prices in hourly_outage_costs(study).items()]
    )


def _shares(weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each year's share in the weight of its group of years."""
    return weights / np.bincount(groups, weights)[groups]


def by_stage(study: Study, yearly: pd.DataFrame) -> pd.DataFrame:
    """Return the yearly costs summed over each stage."""
    years = np.array(study.problem.years)
    costs = yearly.drop(columns="year")
    table = pd.DataFrame(np.add.reduceat(costs.to_numpy(), years - years[0]), columns=costs.columns)
    table.insert(0, "year", years.astype("int64"))
    return table


def _operating_costs(study: Study, plan: Plan, operation: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return each case's present cost by component. CO2 is taken out of the prices that hold it."""
    problem = study.problem
    cases = problem.cases
    co2_price = cases["co2_price"]
    hourly = {
        "energy": (cases["energy_price"] - co2_price * problem.grid_co2) * operation.import_mw.to_numpy(),
        "losses": cases["loss_price"] * operation.loss_mw.to_numpy(),
        "substation": operation.substation_cost.to_numpy(),
        "co2": co2_price * operation.co2_t_per_h.to_numpy(),
    }
    costs = {item: cases["weight"] * values for item, values in hourly.items()}
    for device, p_mw in zip(problem.devices, plan.dispatch.p.T, strict=True):
        price = device.profile["price"] - co2_price * device.co2_t_per_mwh
        per_mwh_drawn, per_mwh_delivered = device.cycling_prices
        hourly_cost = price * p_mw + np.where(p_mw > 0, per_mwh_delivered, -per_mwh_drawn) * p_mw
        costs[device.cost_item] = costs.get(device.cost_item, 0.0) + device.profile["weight"] * hourly_cost
    return costs
