"""What a result is planned from."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.horizon import Horizon
from pp_expansion.core.rules import NMinus1
from pp_expansion.network.read.checks import check_size
from pp_expansion.network.study import Study, read_problem
from pp_expansion.network.tables.schema import check_version
from pp_expansion.network.write.copies import private_copy
from pp_expansion.network.write.undo import clear_plan


@dataclass(frozen=True)
class Inputs:
    """What a result was planned from: a private copy of the net, without a plan."""

    net: pandapowerNet
    horizon: Horizon
    candidates: tuple[str, ...] | None = None
    reconfigure: bool = True
    n_minus_1: NMinus1 | None = None
    """The argument of `plan`. It counts where the horizon's rules have no N-1."""
    series: pd.DataFrame | None = None
    """The time series at all of whose steps the plan holds."""

    @property
    def ruling_horizon(self) -> Horizon:
        """The horizon, with the argument `n_minus_1` among its rules."""
        if self.n_minus_1 is None or not isinstance(self.horizon, Horizon) or self.horizon.rules.n_minus_1:
            return self.horizon
        return replace(self.horizon, rules=replace(self.horizon.rules, n_minus_1=self.n_minus_1))

    def read(self, years: Iterable[int] | None = None) -> Study:
        """Read the Study of normal operation. `with_security` adds the outages to it."""
        return read_problem(self.net, self.ruling_horizon, self.candidates, self.reconfigure, years)


def private_inputs(
    net: pandapowerNet, horizon: Horizon, candidates: Iterable[str] | None = None, reconfigure: bool = True
) -> Inputs:
    """Copy the user's net without its plan, so that nothing done to the copy can reach the user."""
    check_version(net)
    check_size(net)
    private = private_copy(net)
    clear_plan(private)
    return Inputs(private, horizon, _kind_names(candidates), bool(reconfigure))


def _kind_names(candidates: Iterable[str] | None) -> tuple[str, ...] | None:
    if candidates is None:
        return None
    if isinstance(candidates, str) or not isinstance(candidates, Iterable):
        return (str(candidates),)
    return tuple(map(str, candidates))
