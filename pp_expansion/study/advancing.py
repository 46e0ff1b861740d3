"""`Result.advance`: the study of a plan as it stands in a later year."""

from __future__ import annotations

import copy
import warnings
from typing import TYPE_CHECKING

from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput
from pp_expansion.core.horizon import Horizon, year_fault
from pp_expansion.network.advance.assets import with_assets
from pp_expansion.network.advance.demand import grow
from pp_expansion.network.advance.horizon import rest_of_horizon
from pp_expansion.network.advance.offers import carry_offers, renew_stamp
from pp_expansion.network.advance.past import Past
from pp_expansion.network.advance.proof import obstacles
from pp_expansion.network.read.offer import offer_stamp
from pp_expansion.study.inputs import Inputs

if TYPE_CHECKING:
    from pp_expansion.study.result import Result, Solution


def advance(result: Result, inputs: Inputs, solution: Solution, year: int) -> tuple[pandapowerNet, Horizon]:
    horizon, doubts = inputs.ruling_horizon, _arguments_to_repeat(inputs)
    if fault := year_fault(horizon, year):
        raise InvalidInput(f"year {fault}")
    if year == horizon.years[0]:
        net, rest = copy.deepcopy(inputs.net), horizon
    else:
        past = Past(solution.study, solution.decision, solution.stages, int(year))
        net = with_assets(past, solution.dispatch, doubts)
        grow(net, horizon, past.year)
        carry_offers(net, past)
        rest = rest_of_horizon(past, doubts)
        renew_stamp(net, rest, offer_stamp(inputs.net, horizon))
        if result.status == "invalid":
            doubts.append("This plan breaks limits, and is carried out as it is.")
        try:
            later = Inputs(net, rest, inputs.candidates, inputs.reconfigure).read(years=())
        except InvalidInput as error:
            doubts.append(f"The advanced study cannot be planned as it is. {error}")
        else:
            doubts += obstacles(past, later, result.investments)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    return net, rest


def _arguments_to_repeat(inputs: Inputs) -> list[str]:
    given = [f"candidates={list(inputs.candidates)}"] if inputs.candidates is not None else []
    given += [] if inputs.reconfigure else ["reconfigure=False"]
    if not given:
        return []
    return [
        f"The plan was made with {' and '.join(given)}, which a study does not hold. Give that to plan again."
    ]
