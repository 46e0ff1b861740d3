"""`Result.advance`: the study of a plan as it stands in a later year."""

from __future__ import annotations

import copy
import warnings

from pandapower import pandapowerNet

from pp_expansion.core.errors import InvalidInput
from pp_expansion.core.horizon import Horizon, year_fault
from pp_expansion.network.advance.assets import with_assets
from pp_expansion.network.advance.horizon import grow, rest_of_horizon
from pp_expansion.network.advance.obstacles import obstacles
from pp_expansion.network.advance.offers import carry_offers, renew_stamp
from pp_expansion.network.advance.past import Past
from pp_expansion.network.read.offer import offer_stamp
from pp_expansion.study.inputs import Inputs
from pp_expansion.study.record import ResultRecord, inputs_of, solution_of


def advance(result: ResultRecord, year: int) -> tuple[pandapowerNet, Horizon]:
    """Return the net and the horizon from `year` on, and warn of whatever they cannot carry over."""
    inputs = inputs_of(result)
    horizon = inputs.ruling_horizon
    if fault := year_fault(horizon, year):
        raise InvalidInput(f"year {fault}")
    notes = _arguments_to_repeat(inputs)
    if year == horizon.years[0]:
        net = copy.deepcopy(inputs.net)
    else:
        net, horizon = _carried_out_until(result, int(year), notes)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return net, horizon


def _carried_out_until(result: ResultRecord, year: int, notes: list[str]) -> tuple[pandapowerNet, Horizon]:
    """Build what the plan has before `year`, and let the demand grow to it. Adds its warnings to `notes`."""
    inputs = inputs_of(result)
    solution = solution_of(result)
    past = Past(solution.study, solution.decision, solution.stages, year)
    net = with_assets(past, solution.dispatch, notes)
    grow(net, inputs.ruling_horizon, past.year)
    carry_offers(net, past)
    later_horizon = rest_of_horizon(past, notes)
    renew_stamp(net, later_horizon, offer_stamp(inputs.net, inputs.ruling_horizon))

    if result.status == "invalid":
        notes.append("This plan breaks limits, and is carried out as it is.")
    try:
        later_study = Inputs(net, later_horizon, inputs.candidates, inputs.reconfigure).read(years=())
    except InvalidInput as error:
        notes.append(f"The advanced study cannot be planned as it is. {error}")
    else:
        notes.extend(obstacles(past, later_study, result.investments))
    return net, later_horizon


def _arguments_to_repeat(inputs: Inputs) -> list[str]:
    arguments = []
    if inputs.candidates is not None:
        arguments.append(f"candidates={list(inputs.candidates)}")
    if not inputs.reconfigure:
        arguments.append("reconfigure=False")
    if not arguments:
        return []
    return [
        f"The plan was made with {' and '.join(arguments)}, which a study does not hold. Give that to plan again."
    ]
