"""How the devices are run through the scenarios of a year."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_expansion.core.errors import InvalidInput, is_whole, listing
from pp_expansion.model.cases import cycles
from pp_expansion.network.kinds.storage import StorageDevice
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.write.validate import scenario_labels
from pp_expansion.present.plotting import style
from pp_expansion.study.record import solution_of
from pp_expansion.study.result import Result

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
"""The colour and marker of each curve of settings. Of more elements, only the highest and lowest are drawn."""
_CHARACTER_PT = 5.6
"""The width allowed for a character in the name of a scenario."""
_NEGLIGIBLE = 1e-9
"""A power up to this counts as none, in MW or Mvar."""
_MOST_DAYS_DIVIDED = 24
"""Up to so many ordered days are set apart by lines."""
_MOST_BARS = 100
"""With more scenarios than this, the power is drawn as an area instead of bars."""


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
    if year is None:
        year = result.horizon.years[-1]
    checked = np.union1d(result.validation.year, result.dispatch.year)
    if not is_whole(year) or year not in checked:
        raise InvalidInput(f"year must be one of the checked years, {listing(checked, 20)}, not {year!r}.")
    ax = style.axes(ax)
    rows = result.dispatch[result.dispatch.year == year]
    column = dispatched_quantity(rows)
    if column is None:
        return style.show_message(ax, f"Nothing is dispatched in {year}.")
    days, labels = _days_and_labels(result, year)
    rows = rows.assign(scenario=rows.scenario.astype(str))

    draw = _draw_power if column in _POWERS else _draw_settings
    keys = draw(ax, rows, column, labels)
    if column == "p_mw" and days:
        keys += _draw_charge(ax, [_state_of_charge(result, day) for day in days])
    if len(days) <= _MOST_DAYS_DIVIDED:
        for end in np.cumsum([len(day) for day in days]):
            if end < len(labels):
                ax.axvline(end - 0.5, color=style.GREY, linewidth=0.8)
    depth_pt = _name_scenarios(ax, labels)
    ax.set_xlabel("scenario", fontsize=style.FONT_SIZE)
    ax.set_ylabel((_POWERS | _SETTINGS)[column], fontsize=style.FONT_SIZE)
    ax.grid(axis="y", color=style.PALE)
    style.title(ax, f"Dispatch in {year}")
    style.legend(ax, keys, below_pt=24 + depth_pt)
    return ax


def _days_and_labels(result: Result, year: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the cases of each ordered day of a year, and the labels of all its scenarios, with those days first."""
    study = solution_of(result).study
    cases = study.problem.cases
    in_year = np.flatnonzero(cases["year"] == year)
    runs = [in_year[cycle] for cycle in cycles(cases[in_year])]
    days = [run for run in runs if cases["ordered"][run[0]]]
    in_days = np.concatenate(days) if days else in_year[:0]
    order = np.concatenate([in_days, np.setdiff1d(in_year, in_days)])
    labels = np.array([str(label) for label in scenario_labels(study)])
    return days, labels[cases["scenario"][order]]


def dispatched_quantity(rows: pd.DataFrame) -> str | None:
    """Return the first column of these dispatch rows that has something to show."""
    for column in _POWERS:
        if (rows[column].abs() > _NEGLIGIBLE).any():
            return column
    for column in _SETTINGS:
        if rows[column].notna().any():
            return column
    return None


def _state_of_charge(result: Result, day: np.ndarray) -> np.ndarray | None:
    """Return the percent held by all storage before and after each case of a day; None without storage.

    The dispatch fixes only the changes, so each unit is taken to touch its lowest allowed level.
    """
    solution = solution_of(result)
    study = solution.study
    cases = study.problem.cases[day]
    held_mwh = np.zeros(len(day) + 1)
    capacity_mwh = 0.0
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
            full = numbers(unit, "max_e_mwh", 0)[0]
            floor = numbers(unit, "min_e_mwh", 0)[0]
        p_mw = solution.dispatch.p[day, number]
        reservoir = device.reservoirs[0]
        change = -p_mw * np.where(p_mw > 0, reservoir.drain, reservoir.gain) * cases["duration"]
        level = np.r_[0, change.cumsum()]
        held_mwh = held_mwh + floor + level - level.min()
        capacity_mwh += full
    return 100 * held_mwh / capacity_mwh if capacity_mwh else None


def _name_scenarios(ax: Axes, labels: np.ndarray) -> float:
    """Name as many scenarios as fit, upright if the names are long, and return how deep they reach."""
    names = [style.plain(label, 20) for label in labels]
    width = 0.85 * style.width_pt(ax)
    longest = _CHARACTER_PT * max(map(len, names))  # in points, like the width
    is_upright = longest > 30 and (longest + 12) * len(names) > width
    step = math.ceil(len(names) * (15 if is_upright else longest + 12) / width)
    ax.set_xticks(range(0, len(names), step), names[::step], rotation=90 if is_upright else 0)
    margin = 1.5 if len(names) < 3 else 0.5
    ax.set_xlim(-margin, len(names) - 1 + margin)
    return longest if is_upright else 10


def _draw_power(ax: Axes, rows: pd.DataFrame, column: str, labels: np.ndarray) -> list[Any]:
    """Stack the power of each kind, infeed above zero and demand below, and return the legend's entries."""
    from matplotlib.patches import Patch

    keys = []
    edges = np.arange(len(labels) + 1) - 0.5
    stacks = {1: np.zeros(len(labels)), -1: np.zeros(len(labels))}
    for kind, kind_rows in rows[rows[column].abs() > _NEGLIGIBLE].groupby("kind", sort=False):
        name, colour = _LOOKS.get(kind, (kind, style.BLUE))
        keys.append(Patch(color=colour, label=name))
        for sign, base in stacks.items():
            power = kind_rows[sign * kind_rows[column] > 0].groupby("scenario")[column].sum()
            power = power.reindex(labels, fill_value=0.0).to_numpy()
            if len(labels) <= _MOST_BARS:
                ax.bar(edges[:-1] + 0.5, power, 0.85, base, color=colour, label=name)
            else:
                ax.stairs(base + power, edges, baseline=base, fill=True, color=colour, label=name)
            stacks[sign] = base + power
    low, high = stacks[-1].min(), stacks[1].max()
    margin = 0.05 * (high - low)
    ax.set_ylim(low - margin if low < 0 else low, high + margin)
    ax.axhline(0, color=style.INK, linewidth=0.8)
    return keys


def _draw_settings(ax: Axes, rows: pd.DataFrame, column: str, labels: np.ndarray) -> list[Any]:
    """Draw the tap positions or setpoints as curves, and return the legend's entries."""
    rows = rows.dropna(subset=column)
    table = rows.pivot(index="scenario", columns=["element", "element_index"], values=column)
    table = table.reindex(labels)
    noun = "transformer" if column == "tap_pos" else "infeed"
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
    """Draw each day's state of charge on a twin axis, and return the legend's entry, if there is storage."""
    levels = [day for day in days if day is not None]
    if not levels:
        return []
    twin = ax.twinx()
    curves = []
    start = 0
    for percent in levels:
        steps = start - 0.5 + np.arange(len(percent))
        curves += twin.plot(steps, percent, color=style.INK, linewidth=1.5, label="state of charge")
        start += len(percent) - 1
    twin.set_ylim(-3, 103)
    twin.set_ylabel("state of charge [%]", fontsize=style.FONT_SIZE)
    twin.tick_params(labelsize=style.FONT_SIZE)
    twin.spines["top"].set_visible(False)
    return curves[:1]
