"""`compare_resources`: what each kind of resource is worth to a study."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.app.batch.many import plan_many
from pp_expansion.app.batch.results import Batch
from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.wording import money
from pp_expansion.network.kinds import candidate_kinds
from pp_expansion.network.read.columns import flags
from pp_expansion.study.inputs import private_inputs
from pp_expansion.study.result import Result

_DEFAULT_RESOURCES = ("dg", "storage", "demand_response")
_BASE_CASE = "grid alone"
_UNCERTAIN_CASE = "+ uncertainty"
_COLUMN_FORMATS: dict[str, Callable[[float], str]] = {
    **dict.fromkeys(("investment", "operation", "cost"), money),
    "gap": "{:.2%}".format,
    "built": "{:,.0f}".format,
    **dict.fromkeys(("net_benefit", "least_benefit", "most_benefit"), money),
    "peak_mw": "{:,.3f}".format,
    "peak_to_average": "{:.2f}".format,
}


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The plans of a study with ever more kinds of resource. `compare_resources` makes it.

    Attributes
    ----------
    results : mapping
        By case, its Result or its error.
    summary : pandas.DataFrame
        A row per case: ``status``, the present ``investment``, ``operation`` and ``cost``, and the ``gap``.
        ``built`` counts the units of its resource, and ``net_benefit`` is what they save against the case before.
        Between the best plans of both, that is proven to lie from ``least_benefit`` to ``most_benefit``.
        ``peak_mw`` and ``peak_to_average`` are of the power at the infeeds in the last year, over the scenarios that
        have hours. ``error`` says why a case has no plan.
    """

    results: Batch
    summary: pd.DataFrame

    def __repr__(self) -> str:
        return self._readable().to_string()

    def _repr_html_(self) -> str:
        return self._readable().to_html()

    def _readable(self) -> pd.DataFrame:
        shown = {
            name: self.summary[name].map(form, na_action="ignore") for name, form in _COLUMN_FORMATS.items()
        }
        return self.summary[["status"]].assign(**shown).astype(object).where(pd.notna, "")


def compare_resources(
    net: pandapowerNet,
    horizon: Horizon,
    resources: Iterable[str] | None = None,
    *,
    uncertain: Horizon | None = None,
    executor: Any = None,
    **plan_options: Any,
) -> Comparison:
    """Plan without the resources, and then with one more kind of them each time, side by side.

    Parameters
    ----------
    net : pandapowerNet
        With candidate tables. It is not changed.
    horizon : Horizon
    resources : list of str, optional
        Kinds of candidate, in the order in which they are added. A benefit depends on that order. By default those
        of ``"dg"``, ``"storage"`` and ``"demand_response"`` that the net offers. All other kinds are in every case.
    uncertain : Horizon, optional
        From `with_risk` or `with_robustness`, for a last case with all resources. Its benefit is negative: the price
        of that safety.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        As for `plan_many`.
    **plan_options
        ``folder``, ``workers`` and ``progress`` as for `plan_many`, and the options of `plan`.

    Returns
    -------
    Comparison
        A case for which no plan exists is a row of its summary, not an error.

    Raises
    ------
    InvalidInput
        Before any solve, if a resource is unknown or has no candidates.
    """
    if not isinstance(horizon, Horizon):
        raise InvalidInput(f"horizon must be a Horizon, not a {type(horizon).__name__}.")
    if uncertain is not None and not isinstance(uncertain, Horizon):
        raise InvalidInput(f"uncertain must be a Horizon, not a {type(uncertain).__name__}.")
    inputs = private_inputs(net, horizon, plan_options.get("candidates"))
    if inputs.candidates is not None:
        plan_options["candidates"] = inputs.candidates
    kinds = _read_resources(inputs.net, resources, inputs.candidates)
    names = [_BASE_CASE, *(f"+ {kind}" for kind in kinds)]
    studies = {name: (_without(inputs.net, kinds[position:]), horizon) for position, name in enumerate(names)}
    if uncertain is not None:
        studies[_UNCERTAIN_CASE] = (inputs.net, uncertain)
    results = plan_many(studies, executor, **plan_options)
    return Comparison(results, _summary(results, kinds))


def _read_resources(
    net: pandapowerNet, resources: Iterable[str] | None, allowed: tuple[str, ...] | None
) -> list[str]:
    """Return the kinds to compare, in order. Each needs a candidate in service, and must be `allowed`."""
    faults = Faults()
    tables = candidate_kinds()
    offered = [
        kind
        for kind, table in tables.items()
        if flags(net.get(table.name, pd.DataFrame()), "in_service", True).any()
        and kind in (allowed or tables)
    ]
    if resources is None:
        kinds = [kind for kind in _DEFAULT_RESOURCES if kind in offered]
    else:
        kinds = list(dict.fromkeys([resources] if isinstance(resources, str) else resources))
    for kind in kinds:
        if kind not in offered:
            faults.add("resources", None, f'"{kind}" has no candidates here.{suggestion(kind, offered)}')
    if not kinds:
        faults.add("resources", None, f"name a kind to compare. The net offers {listing(offered) or 'none'}.")
    faults.raise_any()
    return kinds


def _without(net: pandapowerNet, kinds: list[str]) -> pandapowerNet:
    """Return a copy of the net in which the candidates of these kinds are out of service."""
    reduced = copy.deepcopy(net)
    tables = candidate_kinds()
    for kind in kinds:
        reduced[tables[kind].name]["in_service"] = False
    return reduced


def _summary(results: Batch, kinds: list[str]) -> pd.DataFrame:
    """Return the table `Comparison.summary`."""
    table = results.summary.rename_axis("case")
    table = table.join(pd.DataFrame(map(_figures, results.values()), table.index, dtype=float))
    cost = table["cost"]
    bound = table["bound"]
    table["built"] = np.nan
    for kind in kinds:
        case = f"+ {kind}"
        result = results[case]
        if isinstance(result, Result):
            table.loc[case, "built"] = result.investments.units[result.investments.kind == kind].sum()
    # A plan that builds none of its resource is also a plan for the case before, and may be the better one.
    cost_before = cost.shift()
    cost_before = cost_before.mask((table["built"] == 0) & (cost < cost_before), cost)
    # Any plan for the case before is one for this case too, so a resource has no negative benefit. Safety can.
    floor = np.where(table.index == _UNCERTAIN_CASE, -np.inf, 0)
    table = table.assign(
        operation=cost - table["investment"],
        net_benefit=(cost_before - cost).clip(lower=floor),
        least_benefit=(bound.shift() - cost).clip(lower=floor),
        most_benefit=cost_before - bound,
    )
    return table[["status", *_COLUMN_FORMATS, "error"]]


def _figures(outcome: Result | Exception) -> dict[str, float | None]:
    """Return the bound, and the peak and its ratio to the mean of the power at the infeeds in the last year."""
    if not isinstance(outcome, Result):
        return dict.fromkeys(("bound", "peak_mw", "peak_to_average"))
    checks = outcome.validation
    last = checks[(checks.year == checks.year.max()) & (checks.hours > 0)]
    peak = last.import_mw.max()
    mean = np.average(last.import_mw, weights=last.hours) if len(last) else np.nan
    return {"bound": outcome.bound, "peak_mw": peak, "peak_to_average": peak / mean if mean > 0 else None}
