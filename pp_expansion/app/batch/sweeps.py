"""`sweep` plans the same study for several values of one input, and `plot_sweep` draws the costs."""

from __future__ import annotations

import copy
import html
import textwrap
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.app.batch.many import plan_many
from pp_expansion.app.batch.results import Batch, index_of, readable_summary
from pp_expansion.core.errors import Faults, InvalidInput, is_number, suggestion
from pp_expansion.core.horizon import Horizon
from pp_expansion.core.rules import Rules
from pp_expansion.present.plotting import style
from pp_expansion.study.inputs import private_inputs
from pp_expansion.study.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Change = Callable[[pandapowerNet, Horizon, Any], Horizon | None]
"""Applies one value of a sweep: it edits the net, returns another Horizon, or does both."""
_EVERY_PLAN = "in_every_plan"

_MOST_LEVEL_TICKS = 8
"""With more values than this that are not numbers, their labels stand upright."""
_LEAST_GAP_SHOWN = 0.002
"""The band down to the bound is drawn only if a plan's gap is wider than this."""


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """The plans for several values of one input. `sweep` makes it, and `plot_sweep` draws it.

    Attributes
    ----------
    parameter : str
        The name of the input.
    results : mapping
        By value, its Result or its error. A value that cannot be a key, such as a dict, goes by its text.
    summary : pandas.DataFrame
        A row per value: ``value``, ``status``, ``cost``, ``gap``, ``investment``, ``co2_t_per_year`` and
        ``error``, as in the summary of `plan_many`.
    investments : pandas.DataFrame
        A row per kind and candidate that any plan builds: its ``description``, whether it is
        ``in_every_plan`` that was found, and a column per value with the units built (NaN without a plan).
    """

    parameter: str
    results: Batch
    summary: pd.DataFrame
    investments: pd.DataFrame

    def __repr__(self) -> str:
        return f"Sweep of {self.parameter}\n{readable_summary(self.summary).to_string(index=False)}\n{self._verdict()}"

    def _repr_html_(self) -> str:
        table = readable_summary(self.summary).to_html(index=False)
        return f"<p>Sweep of {html.escape(self.parameter)}</p>{table}<p>{self._verdict()}</p>"

    def _verdict(self) -> str:
        always = self.investments[_EVERY_PLAN]
        return f"Built in every plan: {always.sum()}; in only some: {(~always).sum()}. See .investments."


def sweep(
    net: pandapowerNet,
    horizon: Horizon,
    parameter: str | Change,
    values: Iterable[Any],
    *,
    executor: Any = None,
    **plan_options: Any,
) -> Sweep:
    """Plan once for each value of one input, side by side.

    Parameters
    ----------
    net : pandapowerNet
        With candidate tables. It is not changed.
    horizon : Horizon
    parameter : str or callable
        A field of the horizon, such as ``"co2_cap_t"``, or of its rules, such as ``"rules.meshed"``.
        Or a table and its column, such as ``"candidate_storage.cost"``: the value replaces the column in
        every row, and does not scale it.
        Or a function ``change(net, horizon, value)``, which edits a copy of the net, returns another
        Horizon, or does both.
    values : iterable
        The values to plan for, each once.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        As for `plan_many`.
    **plan_options
        ``folder``, ``workers`` and ``progress`` as for `plan_many`, and the options of `plan`.

    Returns
    -------
    Sweep
        A value for which no plan exists is a row of its summary, not an error.

    Raises
    ------
    InvalidInput
        Before any solve, if the parameter is unknown or the horizon refuses a value.
    """
    if not isinstance(horizon, Horizon):
        raise InvalidInput(f"horizon must be a Horizon, not a {type(horizon).__name__}.")
    base = private_inputs(net, horizon).net
    change = parameter if callable(parameter) else _change_for(base, parameter)
    name = parameter if isinstance(parameter, str) else getattr(parameter, "__name__", "value")
    studies = {}
    faults = Faults()
    for key, value in _by_key(values).items():
        variant = copy.deepcopy(base)
        try:
            changed = change(variant, horizon, value)
        except InvalidInput as error:
            faults.messages += error.faults
            continue
        if changed is not None and not isinstance(changed, Horizon):
            raise InvalidInput(
                f"parameter: the function returned a {type(changed).__name__}. It must edit the net that "
                "it is given, and return a Horizon or nothing."
            )
        studies[key] = (variant, changed or horizon)
    faults.raise_any()
    results = plan_many(studies, executor, **plan_options)
    summary = results.summary.drop(columns=["seconds", "resumed", "folder"]).reset_index(drop=True)
    summary.insert(0, "value", pd.Series(results.summary.index, dtype=results.summary.index.dtype))
    return Sweep("value" if name == "<lambda>" else name, results, summary, _investments(results))


def _by_key(values: Iterable[Any]) -> dict[Hashable, Any]:
    """Return each value under the name of its study: the value itself, or its text if it cannot be a key."""
    items = []
    if isinstance(values, Iterable) and not isinstance(values, str | Mapping):
        items = [item.item() if isinstance(item, np.generic) else item for item in values]
    if not items:
        raise InvalidInput(f"values must be a list of at least one value, not {values!r}.")
    keyed = {_key(item): item for item in items}
    if len(keyed) < len(items):
        raise InvalidInput("values: some are the same, or print the same. Give each once.")
    return keyed


def _key(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return str(value)
    return value


def _change_for(net: pandapowerNet, parameter: object) -> Change:
    """Return the Change that sets the named field of the horizon, rule, or column of the net."""
    settings = [field.name for field in fields(Horizon)]
    if parameter in settings:
        return lambda _, horizon, value: replace(horizon, **{str(parameter): value})
    rules = {f"rules.{field.name}": field.name for field in fields(Rules)}
    if isinstance(parameter, str) and parameter in rules:
        rule = rules[parameter]
        return lambda _, horizon, value: replace(horizon, rules=replace(horizon.rules, **{rule: value}))
    columns = {
        f"{name}.{column}": (name, column)
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("res_", "_"))
        for column in table
    }
    if not isinstance(parameter, str) or parameter not in columns:
        raise InvalidInput(
            f'parameter: "{parameter}" is not a field of Horizon, a "rules.field", a "table.column" of a table '
            f"that has rows in this net, or a function.{suggestion(parameter, [*settings, *rules, *columns])}"
        )
    table, column = columns[parameter]

    def set_column(net: pandapowerNet, _: Horizon, value: Any) -> None:
        if not pd.api.types.is_scalar(value):
            raise InvalidInput(f"values: {parameter} takes single values, not {value!r}. Use a function.")
        net[table][column] = value

    return set_column


def _investments(results: Batch) -> pd.DataFrame:
    """Return the table `Sweep.investments`, with the candidates that most plans build first."""
    plans = {
        position: result.investments
        for position, result in enumerate(results.values())
        if isinstance(result, Result)
    }
    descriptions: dict[tuple[str, int], str] = {}
    for plan in plans.values():
        for row in plan.itertuples():
            descriptions.setdefault((row.kind, row.candidate), row.description)
    keys = sorted(descriptions)
    row_of = {key: position for position, key in enumerate(keys)}
    units = np.full((len(keys), len(results)), np.nan)
    for position, plan in plans.items():
        rows = np.array([row_of[key] for key in zip(plan.kind, plan.candidate, strict=True)], int)
        units[:, position] = np.bincount(rows, plan.units, len(keys))
    index = pd.MultiIndex.from_tuples(keys, names=["kind", "candidate"])
    table = pd.DataFrame(units, index)
    table.insert(0, "description", [descriptions[key] for key in keys])
    table.insert(1, _EVERY_PLAN, (units[:, list(plans)] > 0).all(axis=1))
    table.columns = index_of(["description", _EVERY_PLAN, *results], None)
    n_plans_building = (units > 0).sum(axis=1)
    return table.iloc[np.argsort(-n_plans_building, kind="stable")]


def plot_sweep(sweep: Sweep, ax: Axes | None = None) -> Axes:
    """Draw the present cost and the investment against the values of a sweep.

    A band under the cost reaches down to the proven bound, and a cross marks each value without a plan.
    If any value is not a number, such as None for no cap, the values are spaced evenly in their order.

    Parameters
    ----------
    sweep : Sweep
        From `sweep`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    import matplotlib.pyplot as plt
    from matplotlib.ticker import FuncFormatter

    if not isinstance(sweep, Sweep):
        raise InvalidInput(f"plot_sweep takes what sweep returns, not a {type(sweep).__name__}.")
    if ax is None:
        _, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    table = sweep.summary
    formatter = FuncFormatter(lambda value, _: _tick_label(value))
    if all(is_number(value) for value in table["value"]):
        table = table.sort_values("value")
        x = table["value"].to_numpy(float)
        ax.xaxis.set_major_formatter(formatter)
        ax.locator_params(axis="x", nbins=6)
    else:
        x = np.arange(len(table))
        ax.set_xticks(
            x,
            [_tick_label(value) for value in table["value"]],
            rotation=90 if len(x) > _MOST_LEVEL_TICKS else 0,
        )

    cost = table["cost"].to_numpy()
    gap = table["gap"].to_numpy()
    ax.plot(x, cost, "o-", color=style.BLUE, label="Total cost", markersize=7)
    if (gap > _LEAST_GAP_SHOWN).any():
        bound = cost - gap * np.abs(cost)
        ax.fill_between(x, bound, cost, color=style.BLUE, alpha=0.2, label="Down to the proven bound")
    ax.plot(x, table["investment"], "s--", color=style.ORANGE, label="Investment", markersize=4.5)
    missing = np.isnan(cost)
    if missing.any():
        ax.plot(
            x[missing],
            np.zeros(missing.sum()),
            "X",
            color=style.RED,
            markersize=9,
            label="No plan",
            transform=ax.get_xaxis_transform(),
            clip_on=False,
            zorder=3,
        )
    ax.set_ylim(bottom=None if (cost < 0).any() else 0)
    ax.yaxis.set_major_formatter(formatter)
    ax.set_xlabel(sweep.parameter, parse_math=False)
    ax.set_ylabel("Present value")
    ax.grid(axis="y", color="0.9")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small")
    return ax


def _tick_label(value: object) -> str:
    if is_number(value):
        # Adding 0 turns -0.0 into 0.0.
        return f"{round(value, 12) + 0:,.10g}"  # type: ignore[call-overload]
    return textwrap.fill(str(value), 14, max_lines=3, placeholder="...").replace("$", r"\$")
