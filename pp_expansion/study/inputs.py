"""What a result is planned from."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass

from pandapower import pandapowerNet

from pp_expansion.core.horizon import Horizon
from pp_expansion.network.read.checks import check_size
from pp_expansion.network.study import Study, read_problem
from pp_expansion.network.tables.version import check_version
from pp_expansion.network.write.undo import clear_plan


@dataclass(frozen=True)
class Inputs:
    """What a result was planned from: a private copy of the net, without a plan."""

    net: pandapowerNet
    horizon: Horizon
    candidates: tuple[str, ...] | None = None
    reconfigure: bool = True

    def read(self, years: Iterable[int] | None = None) -> Study:
        return read_problem(self.net, self.horizon, self.candidates, self.reconfigure, years)


def private_inputs(
    net: pandapowerNet, horizon: Horizon, candidates: Iterable[str] | None = None, reconfigure: bool = True
) -> Inputs:
    """Copy the user's net without its plan, so that nothing done to the copy can reach the user."""
    check_version(net)
    check_size(net)
    own = copy.deepcopy(net)
    clear_plan(own)
    kinds = (
        None if candidates is None else (candidates,) if isinstance(candidates, str) else tuple(candidates)
    )
    return Inputs(own, horizon, kinds, bool(reconfigure))
