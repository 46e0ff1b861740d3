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
from pp_expansion.network.read.checks import CURTAILED_SHARE
from pp_expansion.network.read.columns import numbers
from pp_expansion.network.read.corridors import Corridor, Option
from pp_expansion.network.read.demand import Demand
from pp_expansion.network.read.grid import Grid
from pp_expansion.network.read.investments import Investments
from pp_expansion.network.read.jobs import job_of
from pp_expansion.network.tables.cells import Row


def make_profile(cases: np.ndarray, **values: Any) -> np.ndarray:
    profile = np.zeros(len(cases), PROFILE)
    for name, value in ({"weight": cases["weight"], "schedule": np.nan} | values).items():
        profile[name] = value
    p, q = (np.maximum(-profile[f"{power}_min"], profile[f"{power}_max"]) for power in "pq")
    profile["s_peak"] = np.hypot(p, q + np.abs(profile["q_per_p"]) * p)
    return profile


@dataclass
class Reader:
    """The net as read so far."""

    net: pandapowerNet
    horizon: Horizon
    rows: dict[str, list[Row]]
    """The checked rows of each of our tables."""
    grid: Grid
    demand: Demand
    cases: np.ndarray
    net_demand: np.ndarray
    """(cases, nodes) complex MVA. A kind that takes over an element takes its power out of here."""
    investments: Investments
    faults: Faults
    notes: list[str]
    as_it_is: bool = False
    """Nothing will be planned, so demand that nothing can serve is no fault."""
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
        """Give the device that curtails an element of this power per case the element's cap, if it has one."""
        rows = self.net[device.element[0]]
        share = numbers(rows, CURTAILED_SHARE)[rows.index.get_loc(device.element[1])]
        if np.isnan(share):
            return device
        years = self.cases["year"] - self.horizon.years[0]
        device.profile["allowance"] = (
            share * np.bincount(years, self.cases["hours"] * np.maximum(p_mw, 0))[years]
        )
        return replace(device, is_capped=True)

    def is_dead(self, element: Element, table: str, row: Row) -> bool:
        """Whether a candidate's line or transformer can never carry power, which is then reported."""
        if element in self.grid.corridor_of:
            return False
        self.pass_over(
            table, row, f"{element[0]} {element[1]} is out of service, or its ends are dead or fused."
        )
        return True

    def pass_over(self, table: str, row: Row, reason: str) -> None:
        """Report that a candidate cannot be used."""
        if row.must_build:
            self.faults.add(table, row.index, f"must_build is set, but {reason}")
        elif job := job_of(row):
            self.faults.add(table, row.index, f'job "{job}" cannot be built whole, because {reason}')
        else:
            self.notes.append(f"{table} {row.index} is not used, because {reason}")

    def add_device(self, device: Device) -> None:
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
        """Offer a line or transformer. One built `like` an existing element takes over its switches."""
        if like is not None and (hangs_at := self.grid.branch_of[like].hangs_at) != branch.hangs_at:
            branch = replace(branch, hangs_at=hangs_at)
        adds = self.grid.aligned(corridor, branch)
        item = self.investments.items[investment]
        item.takes_its_place = replaces and item.follows >= 0
        if any(option.investment == investment for option in corridor.options):
            self.faults.add(*branch.element, f"{item.name} has another row between the same buses.")
            return
        old, share = like if replaces else None, item.rows[-1].cost if job_of(item.row) else 1.0
        corridor.options.append(Option(investment, slot, adds, old, item.follows, share))
        self.grid.corridor_of[branch.element], self.grid.branch_of[branch.element] = corridor, branch
