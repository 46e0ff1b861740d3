"""How the devices are run through the scenarios of a year."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import InvalidInput, listing
from pp_expansion.core.scalars import is_whole
from pp_expansion.model.cases import cycles
from pp_expansion.network.kinds.storage import StorageDevice
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.write.validate import scenario_labels
from pp_expansion.present.plotting import style
from pp_expansion.study.result import Result
from pp_expansion.study.solution import solution_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOOKS = {
    "dg": ("generators", style.GREEN),
    "storage": ("storage", style.SKY),
    "evcs": ("charging stations", style.YELLOW),
    "capacitor": ("capacitors", style.PURPLE),
    "inverter": ("inverters", style.BLUE),
    "demand_response": ("demand response", style.ORANGE),
    "flexibility": ("flexible loads", style.INK),
    "curtailment": ("curtailment", style.GREY),
    "load_shedding": ("load shedding", style.RED),
}
_POWERS = {"p_mw": "power fed in [MW]", "q_mvar": "reactive power fed in [Mvar]"}
_SETTINGS = {"tap_pos": "tap position", "vm_pu": "voltage setpoint [pu]"}
_NOUNS = {"trafo": "transformer", "ext_grid": "infeed"}
_SERIES = [(style.BLUE, "o"), (style.ORANGE, "s"), (style.GREEN, "^"), (style.PURPLE, "D"), (style.SKY, "v")]


def plot_dispatch(result: Result, year: int | None = None, ax: Axes | None = None) -> Axes:
    """Draw the power of each kind of device in every scenario, and the state of charge on ordered days.

    If no active power is dispatched it draws reactive power, or else tap positions or voltage setpoints.

    Parameters
    ----------
    result : Result
    year : int, optional
        One of the years in ``result.dispatch``. The default is the first year of the last stage.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes of the power. The state of charge is on a twin.
    """
    style.check_result(result)
    year, checked = (
        result.horizon.years[-1] if year is None else year,
        np.union1d(result.validation.year, result.dispatch.year),
    )
    if not is_whole(year) or year not in checked:
        raise InvalidInput(f"year must be one of the checked years, {listing(checked, 20)}, not {year!r}.")
    ax, rows = style.axes(ax), result.dispatch[result.dispatch.year == year]
    column = dispatched_quantity(rows)
    if column is None:
        return style.say(ax, f"Nothing is dispatched in {year}.")
    study = solution_of(result).study
    cases = np.flatnonzero(study.problem.cases["year"] == year)
    runs = [cases[cycle] for cycle in cycles(study.problem.cases[cases])]
    days = [run for run in runs if study.problem.cases["ordered"][run[0]]]
    order = np.concatenate([*days, np.setdiff1d(cases, np.concatenate([cases[:0], *days]))])
    labels = np.array([str(label) for label in scenario_labels(study)])[
        study.problem.cases["scenario"][order]
    ]
    rows = rows.assign(scenario=rows.scenario.astype(str))

    keys = (_draw_power if column in _POWERS else _draw_settings)(ax, rows, column, labels)
    if column == "p_mw" and days:
        keys += _draw_charge(ax, [state_of_charge(result, day) for day in days])
    if len(days) <= 24:
        for end in np.cumsum([len(day) for day in days]):
            if end < len(order):
                ax.axvline(end - 0.5, color=style.GREY, linewidth=0.8)
    depth_pt = _name_scenarios(ax, labels)
    ax.set_xlabel("scenario", fontsize=style.FONT_SIZE)
    ax.set_ylabel((_POWERS | _SETTINGS)[column], fontsize=style.FONT_SIZE)
    ax.grid(axis="y", color=style.PALE)
    style.title(ax, f"Dispatch in {year}")
    style.legend(ax, keys, below_pt=24 + depth_pt)
    return ax


def dispatched_quantity(rows: pd.DataFrame) -> str | None:
    """Return the first column of these dispatch rows that has something to show."""
    shown = [column for column in _POWERS if (rows[column].abs() > 1e-9).any()]
    return next(iter(shown + [column for column in _SETTINGS if rows[column].notna().any()]), None)


def state_of_charge(result: Result, day: np.ndarray) -> np.ndarray | None:
    """Return the percent held by all storage before and after each case of a day; None without storage.

    The dispatch fixes only the changes, so each unit is taken to touch its lowest allowed level.
    """
    solution = solution_of(result)
    study, cases = solution.study, solution.study.problem.cases[day]
    held, size = np.zeros(len(day) + 1), 0.0
    for number, elements in solution.stages.devices(cases["stage"][0]):
        device = study.problem.devices[number]
        if not isinstance(device, StorageDevice):
            continue
        if device.investment >= 0:
            row = study.investments.items[device.investment].row
            full = row.e_mwh * sum(element.units for element in elements)
            floor = full * row.min_soc_percent / 100
        else:
            unit = study.net.storage.loc[[device.element[1]]]
            full, floor = numbers(unit, "max_e_mwh", 0)[0], numbers(unit, "min_e_mwh", 0)[0]
        p_mw, reservoir = solution.dispatch.p[day, number], device.reservoirs[0]
        change = -p_mw * np.where(p_mw > 0, reservoir.drain, reservoir.gain) * cases["duration"]
        level = np.r_[0, change.cumsum()]
        held, size = held + floor + level - level.min(), size + full
    return 100 * held / size if size else None


def _name_scenarios(ax: Axes, labels: np.ndarray) -> float:
    """Name as many scenarios as fit, upright if the names are long, and return how deep they reach."""
    names, width = [style.plain(label, 20) for label in labels], 0.85 * style.width_pt(ax)
    longest = 5.6 * max(map(len, names))
    is_upright = longest > 30 and (longest + 12) * len(names) > width
    step = math.ceil(len(names) * (15 if is_upright else longest + 12) / width)
    ax.set_xticks(range(0, len(names), step), names[::step], rotation=90 * is_upright)
    margin = 0.5 + (len(names) < 3)
    ax.set_xlim(-margin, len(names) - 1 + margin)
    return longest if is_upright else 10


def _draw_power(ax: Axes, rows: pd.DataFrame, column: str, labels: np.ndarray) -> list[Any]:
    from matplotlib.patches import Patch

    keys, edges = [], np.arange(len(labels) + 1) - 0.5
    stacks = {1: np.zeros(len(labels)), -1: np.zeros(len(labels))}
    for kind, own in rows[rows[column].abs() > 1e-9].groupby("kind", sort=False):
        name, colour = _LOOKS.get(kind, (kind, style.BLUE))
        keys.append(Patch(color=colour, label=name))
        for sign, base in stacks.items():
            power = own[sign * own[column] > 0].groupby("scenario")[column].sum()
            power = power.reindex(labels, fill_value=0.0).to_numpy()
            if len(labels) <= 100:
                ax.bar(edges[:-1] + 0.5, power, 0.85, base, color=colour, label=name)
            else:
                ax.stairs(base + power, edges, baseline=base, fill=True, color=colour, label=name)
            stacks[sign] = base + power
    low, high = stacks[-1].min(), stacks[1].max()
    ax.set_ylim(low - 0.05 * (high - low) * (low < 0), high + 0.05 * (high - low))
    ax.axhline(0, color=style.INK, linewidth=0.8)
    return keys


def _draw_settings(ax: Axes, rows: pd.DataFrame, column: str, labels: np.ndarray) -> list[Any]:
    rows = rows.dropna(subset=column)
    table = rows.pivot(index="scenario", columns=["element", "element_index"], values=column)
    table, noun = table.reindex(labels), "transformer" if column == "tap_pos" else "infeed"
    if column == "tap_pos" and (rows.tap_pos % 1 == 0).all():
        ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    if table.shape[1] <= len(_SERIES):
        series = {f"{_NOUNS.get(name, name)} {index}": values for (name, index), values in table.items()}
    else:
        series = {f"{word} of {table.shape[1]} {noun}s": table.agg(word, axis=1) for word in ("max", "min")}
    return [
        ax.plot(values.to_numpy(), color=colour, marker=marker, markersize=4, linewidth=1, label=name)[0]
        for (name, values), (colour, marker) in zip(series.items(), _SERIES, strict=False)
    ]


def _draw_charge(ax: Axes, days: list[np.ndarray | None]) -> list[Any]:
    levels, start, curves = [day for day in days if day is not None], 0, []
    if not levels:
        return []
    twin = ax.twinx()
    for percent in levels:
        steps = start - 0.5 + np.arange(len(percent))
        curves += twin.plot(steps, percent, color=style.INK, linewidth=1.5, label="state of charge")
        start += len(percent) - 1
    twin.set_ylim(-3, 103)
    twin.set_ylabel("state of charge [%]", fontsize=style.FONT_SIZE)
    twin.tick_params(labelsize=style.FONT_SIZE)
    twin.spines["top"].set_visible(False)
    return curves[:1]
