"""What a kind of asset sees while the net is read, and where it puts what it adds."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.errors import Faults
from pp_expansion.core.horizon import Horizon
from pp_expansion.model.problem import Device
from pp_expansion.model.records import PROFILE
from pp_expansion.network.read.branches import Branch, Element
from pp_expansion.network.read.candidates import job_of
from pp_expansion.network.read.checks import CURTAILED_SHARE
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.corridors import Corridor, Option
from pp_expansion.network.read.demand import Demand
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.investments import Investments
from pp_expansion.network.tables.cells import Row


def make_profile(cases: np.ndarray, **values: Any) -> np.ndarray:
    """Return a PROFILE for each case, with these fields set and s_peak derived from them."""
    profile = np.zeros(len(cases), PROFILE)
    profile["weight"] = cases["weight"]
    profile["schedule"] = np.nan
    for name, value in values.items():
        profile[name] = value
    largest_p = np.maximum(-profile["p_min"], profile["p_max"])
    largest_q = np.maximum(-profile["q_min"], profile["q_max"])
    profile["s_peak"] = np.hypot(largest_p, largest_q + np.abs(profile["q_per_p"]) * largest_p)
    return profile


@dataclass
class Reader:
    """The net as read so far. `read_problem` hands it to each kind in turn, and then makes the Problem of it."""

    net: pandapowerNet
    horizon: Horizon
    rows: dict[str, list[Row]]
    """The checked rows of each of our tables, by the table's name."""
    grid: Grid
    demand: Demand
    cases: np.ndarray
    """The CASE records."""
    net_demand: np.ndarray
    """(cases, nodes) complex MVA. A kind that takes over an element takes its power out of here."""
    investments: Investments
    faults: Faults
    """What is wrong with the input. All of it is raised together once the net is read."""
    notes: list[str]
    """What the user should know, but does not stop the study."""
    as_it_is: bool = False
    """Whether the net is only examined, and nothing planned. Demand that nothing can serve is then no fault."""
    devices: list[Device] = field(default_factory=list)
    pools: dict[str, np.ndarray] = field(default_factory=dict)
    """Demand per case that the devices of each pool must share, by name."""

    @property
    def points(self) -> np.ndarray:
        """Another name for `cases`, which custom kinds may use."""
        return self.cases

    def factor(self, *columns: str | None) -> np.ndarray:
        """Return, per case, the first of these scenario columns that exists, or ones."""
        return self.demand.factor(*columns)[self.cases["scenario"]]

    def profile(self, **values: Any) -> np.ndarray:
        """Return a device profile over all cases; see PROFILE for the names."""
        return make_profile(self.cases, **values)

    def capped(self, device: Device, p_mw: np.ndarray) -> Device:
        """Return a device that curtails an element, with the element's max_curtailed_share if it has one.

        `p_mw` is the element's power per case. The allowance of each year is written into the device's profile.
        """
        table, index = device.element
        rows = self.net[table]
        share = numbers(rows, CURTAILED_SHARE)[rows.index.get_loc(index)]
        if np.isnan(share):
            return device
        years = self.cases["year"] - self.horizon.years[0]
        yearly_mwh = np.bincount(years, self.cases["hours"] * np.maximum(p_mw, 0))
        device.profile["allowance"] = share * yearly_mwh[years]
        return replace(device, is_capped=True)

    def is_dead(self, element: Element, table: str, row: Row) -> bool:
        """Whether a candidate's line or transformer can never carry power, which is then reported."""
        if element in self.grid.corridor_of:
            return False
        reason = f"{element[0]} {element[1]} is out of service, or its ends are dead or fused."
        self.pass_over(table, row, reason)
        return True

    def pass_over(self, table: str, row: Row, reason: str) -> None:
        """Report that a candidate cannot be used: as a fault if it is forced or part of a job, and else as a note."""
        if row.must_build:
            self.faults.add(table, row.index, f"must_build is set, but {reason}")
        elif job := job_of(row):
            self.faults.add(table, row.index, f'job "{job}" cannot be built whole, because {reason}')
        else:
            self.notes.append(f"{table} {row.index} is not used, because {reason}")

    def add_device(self, device: Device) -> None:
        """Add a device to the Problem. One beside voltage-dependent load is a fault."""
        if self.grid.nodes["has_zip"][device.node]:
            message = (
                "its bus has a load with const_z or const_i shares, which runpp would apply to this "
                "element too. Set those shares to 0, or use a bus of its own."
            )
            self.faults.add(*device.element, message)
        self.devices.append(device)

    def add_branch(
        self,
        corridor: Corridor,
        branch: Branch,
        investment: int,
        slot: Hashable,
        like: Element | None,
        replaces: bool,
    ) -> None:
        """Offer a line or transformer in a corridor.

        One that is built `like` another element takes over its switches, and with `replaces` also its place.
        """
        if like is not None:
            hangs_at = self.grid.branch_of[like].hangs_at
            if hangs_at != branch.hangs_at:
                branch = replace(branch, hangs_at=hangs_at)
        aligned = self.grid.aligned(corridor, branch)
        item = self.investments.items[investment]
        item.replaces_predecessor = replaces and item.follows >= 0
        if any(option.investment == investment for option in corridor.options):
            self.faults.add(*branch.element, f"{item.name} has another row between the same buses.")
            return
        replaced = like if replaces else None
        # The corridors of a job share its cost by the prices of their rows, of which this is the latest.
        share = item.rows[-1].cost if job_of(item.row) else 1.0
        corridor.options.append(Option(investment, slot, aligned, replaced, item.follows, share))
        self.grid.corridor_of[branch.element] = corridor
        self.grid.branch_of[branch.element] = branch
