"""What a customer asks to have connected."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np
import pandapower as pp
from pandapower import pandapowerNet

from pp_expansion.core.finance import year_weights
from pp_expansion.core.horizon import demand_year
from pp_expansion.network.kinds.dg import CONVERTER_K
from pp_expansion.network.study import Study
from pp_expansion.network.tables.forecast import FORECAST, set_forecast
from pp_expansion.network.write.rows import adding_rows
from pp_expansion.study.hosting import Newcomer

_NAME = "connection request"


@dataclass(frozen=True)
class Request:
    newcomer: Newcomer
    p_mw: float
    year: int
    """From which it has this power."""

    @property
    def s_mva(self) -> float:
        return self.p_mw / self.newcomer.power_factor

    @property
    def drawn_mva(self) -> complex:
        """At full power."""
        return complex(
            -self.p_mw if self.newcomer.generates else self.p_mw, math.sqrt(self.s_mva**2 - self.p_mw**2)
        )

    def add_to(self, net: pandapowerNet, bus: int) -> None:
        generates, profile = self.newcomer.generates, self.newcomer.profile
        further = {"name": _NAME} | ({} if profile is None else {"profile": profile})
        with adding_rows(net):
            if generates:
                index = pp.create_sgen(net, bus, 0.0, sn_mva=self.s_mva, k=CONVERTER_K, **further)
            else:
                index = pp.create_load(net, bus, 0.0, **further)
        q_mvar = -self.drawn_mva.imag if generates else self.drawn_mva.imag
        set_forecast(net, "sgen" if generates else "load", index, self.year, self.p_mw, q_mvar)

    def taken_from(self, net: pandapowerNet) -> pandapowerNet:
        """Return a copy of a net to which it has just been added, in which it has no power."""
        net = copy.deepcopy(net)
        net[FORECAST.name] = net[FORECAST.name].iloc[:-1]
        return net

    def shares(self, study: Study) -> np.ndarray:
        """Return, per case, the part of its weight that falls to the years with the connection."""
        weights, years = year_weights(study.horizon), study.problem.cases["year"]
        whole, later = np.zeros((2, len(years)))
        for year, priced_at in study.priced_at.items():
            whole[years == priced_at] += weights[year]
            later[years == priced_at] += weights[year] * (demand_year(study.horizon, year) >= self.year)
        return later / whole
