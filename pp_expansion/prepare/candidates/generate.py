"""`generate_candidates`: work out the offer on a copy of the net, then put it into the net."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Iterable

import numpy as np
import pandapower as pp
import pandas as pd

from pp_expansion.core.errors import Faults, InvalidInput, listing, suggestion
from pp_expansion.core.horizon import Horizon, is_number
from pp_expansion.network.collector import collector_paused
from pp_expansion.network.kinds import line, switch, trafo, trafo3w
from pp_expansion.network.read.checks import check_size
from pp_expansion.network.read.columns import flags, numbers, texts
from pp_expansion.network.tables.rows import add_rows
from pp_expansion.network.tables.schema import GENERATED, START_PLAN, is_generated
from pp_expansion.network.tables.version import VERSION_TABLE, check_version
from pp_expansion.network.write.undo import clear_plan
from pp_expansion.prepare.candidates.catalogue import read_catalogue
from pp_expansion.prepare.candidates.choices import MEASURES, Choices, Offer
from pp_expansion.prepare.candidates.design import Design, design
from pp_expansion.prepare.candidates.need import read_need
from pp_expansion.prepare.candidates.routes import Routes, SwitchOffer
from pp_expansion.prepare.candidates.stock import Stock
from pp_expansion.prepare.candidates.tree import Tree
from pp_expansion.prepare.candidates.upgrades import offer_upgrades

_TABLES = {"line": line.TABLE, "trafo": trafo.TABLE, "trafo3w": trafo3w.TABLE}
_CANDIDATES = ("candidate_line", "candidate_trafo", "candidate_trafo3w", "candidate_switch")
_CHANGED = (*_CANDIDATES, "bus", "line", "trafo", "trafo3w", "switch", VERSION_TABLE)


@collector_paused()
def generate_candidates(
    net: pp.pandapowerNet,
    horizon: Horizon | None = None,
    catalogue: pd.DataFrame | str | os.PathLike[str] | None = None,
    *,
    measures: Iterable[str] | None = None,
    detour_factor: float = 1.3,
) -> pd.DataFrame:
    """Offer the lines and transformers that a plan for this net may need.

    The rows go into ``net.candidate_line``, ``net.candidate_trafo`` and ``net.candidate_trafo3w``, and their types into
    ``net.std_types``. Where a split or tie needs a line to be opened, ``net.candidate_switch`` gets a row. The
    names of all these rows start with ``"generated: "``, and the next call replaces such rows and no others.

    Parameters
    ----------
    net : pandapowerNet
        Changed in place. A plan that it holds is cleared. If this raises, the net is unchanged.
    horizon : Horizon, optional
        The offer is sized for its years and scenarios. Without one it is sized for today, for up to twice
        the load and for up to twice the generation.
    catalogue : pandas.DataFrame or path, optional
        Types and prices with the columns of `default_catalogue`, or a CSV or Excel file of them.
    measures : list of str, optional
        What may be offered: ``"larger_line"``, ``"parallel_line"``, ``"larger_trafo"``,
        ``"parallel_trafo"``, ``"tap_changer"``, ``"split"`` and ``"tie"``. By default all.
    detour_factor : float
        Length of a new route over the straight distance between its buses. [km/km]

    Returns
    -------
    pandas.DataFrame
        Per measure the number of ``candidates``, and their ``min_cost`` and ``max_cost`` [money]. The row
        ``"switch"`` is for the switches that the splits and ties need.

    Raises
    ------
    InvalidInput
        Listing the faults of the net, the catalogue or the arguments.

    Warns
    -----
    UserWarning
        If the upgrades on offer cannot keep every limit with today's switch states, or a bus cannot be supplied.
    """
    check_version(net)
    check_size(net)
    allowed = _check_arguments(horizon, measures, detour_factor)
    types = read_catalogue(catalogue)
    own = copy.deepcopy(net)
    clear_plan(own)
    _drop_generated(own)

    need = read_need(own, horizon, detour_factor)
    stock = Stock(own, types)
    choices = Choices(need.tree, stock, allowed)
    offers, reference = offer_upgrades(need, choices)
    any_measure = choices if set(allowed) == set(MEASURES) else Choices(need.tree, stock, MEASURES)
    plain = design(any_measure, need.cases)
    routes, switches = Routes(any_measure, need, plain, detour_factor).offer(allowed)
    offers += routes
    offered = numbers(own.get(switch.TABLE.name, pd.DataFrame()), "line")
    switches = [one for one in switches if not np.isin(one.lines, offered).any()]
    _write(own, offers, _start_plan(reference), switches)
    if shortfall := _shortfall(need.tree, reference):
        warnings.warn(shortfall, stacklevel=2)

    if need.cut_off:
        message = (
            f"Bus {listing(need.cut_off)} has power but no supply, and no route to it can be offered. plan needs a "
            "candidate line to it, a switch that is marked switchable, or its elements out of service."
        )
        warnings.warn(message, stacklevel=2)

    clear_plan(net)
    net.update({name: own[name] for name in _CHANGED if name in own})
    for offer in offers:
        data = own.std_types[offer.table][offer.type.name]
        net.std_types.setdefault(offer.table, {}).setdefault(offer.type.name, data)
    return _summary(offers, switches)


def _check_arguments(horizon: object, measures: Iterable[str] | None, detour_factor: float) -> list[str]:
    faults = Faults()
    if horizon is not None and not isinstance(horizon, Horizon):
        faults.add("horizon", None, f"must be a Horizon or None, not a {type(horizon).__name__}.")
    if not is_number(detour_factor) or detour_factor < 1:
        faults.add("detour_factor", None, f"must be a number of 1 or more, not {detour_factor!r}.")
    if measures is None:
        measures = MEASURES
    allowed = (
        list(measures) if isinstance(measures, Iterable) and not isinstance(measures, str) else [measures]
    )
    for name in allowed:
        if not isinstance(name, str) or name not in MEASURES:
            faults.add(
                "measures", None, f'"{name}" is not one of {listing(MEASURES)}.{suggestion(name, MEASURES)}'
            )
    faults.raise_any()
    return allowed


def _drop_generated(net: pp.pandapowerNet) -> None:
    for name in (*_CANDIDATES, "switch"):
        if name not in net:
            continue
        if not isinstance(net[name], pd.DataFrame):
            raise InvalidInput(f"{name}: must be a DataFrame.")
        ours = np.array([is_generated(text) for text in texts(net[name], "name")], bool)
        # Nets from release 0.1 hold generated switches. One that the user has opened is part of today's grid.
        net[name] = net[name][~(ours & flags(net[name], "closed", True))].copy()


def _start_plan(reference: Design) -> set[Offer]:
    """The windings of one transformer may ask for different sizes, of which the largest serves all."""
    offers = sorted(
        (offer for choice in reference.built for offer in choice.offers), key=lambda offer: offer.cost
    )
    return set({(offer.table, offer.place): offer for offer in offers}.values())


def _write(
    net: pp.pandapowerNet, offers: list[Offer], start: set[Offer], switches: list[SwitchOffer]
) -> None:
    for kind, table in _TABLES.items():
        rows = [
            dict(offer.place)
            | {
                "std_type": offer.type.name,
                "cost": round(offer.cost, 2),
                "lifetime_years": offer.type.lifetime_years,
                "name": GENERATED + offer.measure,
                START_PLAN.name: offer in start,
            }
            | ({"parallel": offer.parallel} if kind != "trafo3w" else {})
            | ({"oltc": offer.type.oltc} if kind != "line" else {})
            for offer in offers
            if offer.table == kind
        ]
        if not rows and kind == "trafo3w":
            continue
        names = dict.fromkeys(name for row in rows for name in row) or ["cost"]
        add_rows(net, table, {name: [row.get(name) for row in rows] for name in names})
    if switches:
        switch.create_candidate_switches(
            net,
            [one.lines[0] for one in switches],
            [round(one.cost, 2) for one in switches],
            lifetime_years=[one.lifetime_years for one in switches],
            name=GENERATED + "switch",
        )


def _shortfall(tree: Tree, reference: Design) -> str | None:
    """Say which limits the strongest upgrades leave broken."""
    found = [
        "the loading of {} {}".format(*tree.sections[number].members[0].element)
        for number in np.flatnonzero(reference.overloaded)
        if tree.sections[number].members
    ]
    for number in tree.of_table("ext_grid"):
        infeeds = tree.grid.infeeds[tree.nodes[number]].members
        if np.abs(reference.flow.power[number]).max() > sum(infeed.max_s_mva for infeed in infeeds):
            found.append(f"max_s_mva of ext_grid {infeeds[0].element[1]}")
    if reference.off_voltage.any():
        found.append(
            f"the voltage at bus {listing(map(tree.bus, np.flatnonzero(reference.off_voltage).tolist()), 5)}"
        )
    if not found:
        return None
    return (
        f"With today's switch states, no upgrade on offer mends {listing(found)}. "
        "If plan finds no other way, check the limits and the infeed voltage, or add types or candidates."
    )


def _summary(offers: list[Offer], switches: list[SwitchOffer]) -> pd.DataFrame:
    costs = {measure: [offer.cost for offer in offers if offer.measure == measure] for measure in MEASURES}
    costs["switch"] = [one.cost for one in switches]
    rows = {
        name: (len(own), min(own, default=np.nan), max(own, default=np.nan)) for name, own in costs.items()
    }
    summary = pd.DataFrame.from_dict(rows, orient="index", columns=["candidates", "min_cost", "max_cost"])
    return summary.round(2).rename_axis("measure")
