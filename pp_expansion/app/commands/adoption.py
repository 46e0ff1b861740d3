"""`adopt` and `spread`: heat pumps, wallboxes and PV in one draw, and in many."""

from __future__ import annotations

import argparse
import copy
from pathlib import Path
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.app.batch.many import plan_many
from pp_expansion.app.commands import shared
from pp_expansion.core.errors import InvalidInput
from pp_expansion.core.horizon import Horizon
from pp_expansion.files.study import read_study, write_study
from pp_expansion.prepare.adoption.placing import add_adoption
from pp_expansion.prepare.candidates import generate_candidates

_DRAWS = 20


def add_commands(command: shared.Command) -> None:
    adopt, spread = command("adopt", _adopt), command("spread", _spread)
    for parser in (adopt, spread):
        parser.add_argument("folder", metavar="FOLDER", type=Path, help="the study, which is not changed")
        parser.add_argument(
            "shares", metavar="SHARES", type=Path, help="CSV or Excel: year, heat_pump, wallbox, pv"
        )
        parser.add_argument("--seed", metavar="N", type=int, default=0, help="of the first draw")
        parser.add_argument(
            "--p-mw", metavar="DEVICE=MW", nargs="+", type=_size, help="peaks, such as wallbox=0.022"
        )
        parser.add_argument("--buses", metavar="BUS", nargs="+", type=int, help="the bus of each home")
        parser.add_argument(
            "--no-candidates", action="store_true", help="do not generate the candidates anew"
        )
        shared.add_offer_options(parser)

    adopt.add_argument("new", metavar="NEW", type=Path, help="where to put the study with the devices")
    adopt.add_argument("--overwrite", action="store_true", help="replace a study that is there")

    spread.add_argument("--draws", metavar="N", type=int, default=_DRAWS, help=f"by default {_DRAWS}")
    spread.add_argument("--time-limit", metavar="S", dest="time_limit_s", type=float, help="seconds for each")
    spread.add_argument("--gap", metavar="G", type=float, help="stop at this proven gap; 0.01 is 1 %%")
    spread.add_argument("--workers", metavar="N", type=int, help="draws to plan at once")
    spread.add_argument("--quiet", action="store_true", help="print no progress")
    shared.add_table_options(spread)


def _size(text: str) -> tuple[str, float]:
    device, _, p_mw = text.partition("=")
    try:
        return device, float(p_mw)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be like wallbox=0.022") from None


def _draw(
    net: pandapowerNet, horizon: Horizon, arguments: argparse.Namespace, seed: int
) -> tuple[pandapowerNet, pd.DataFrame]:
    """Return a copy with its devices and their candidates, and the table of the devices."""
    net, offer = copy.deepcopy(net), shared.given(arguments, ("catalogue", "streets"))
    if offer and arguments.no_candidates:
        raise InvalidInput(f"--{next(iter(offer))}: has no effect with --no-candidates.")
    sizes: dict[str, Any] | None = dict(arguments.p_mw) if arguments.p_mw else None
    placed = add_adoption(net, horizon, arguments.shares, seed=seed, p_mw=sizes, buses=arguments.buses)
    if not arguments.no_candidates:
        generate_candidates(net, horizon, **offer)
    return net, placed


def _say_prices(arguments: argparse.Namespace) -> None:
    if not (arguments.no_candidates or arguments.catalogue):
        print("The generated candidates have placeholder prices; --catalogue takes your own.")


def _adopt(arguments: argparse.Namespace) -> None:
    """Make a study in which homes get heat pumps, wallboxes and PV by lot, from their shares in each year."""
    today, horizon = read_study(arguments.folder)
    net, placed = _draw(today, horizon, arguments, arguments.seed)
    write_study(net, horizon, arguments.new, overwrite=arguments.overwrite)
    counts = placed.groupby("device").homes.sum()
    added = ", ".join(f"{count:,} {device}" for device, count in counts.items()) or "no new device"
    print(f"Wrote a study with {added} to {arguments.new}.")
    _say_prices(arguments)


def _spread(arguments: argparse.Namespace) -> None:
    """Plan many such draws, and give the range of the cost and the investments that nearly all need."""
    shared.check_file("--out", arguments.out, (".csv",), arguments.overwrite)
    if arguments.draws < 1:
        raise InvalidInput(f"--draws: must be 1 or more, not {arguments.draws}.")
    today, horizon = read_study(arguments.folder)
    seeds = range(arguments.seed, arguments.seed + arguments.draws)
    studies = {seed: (_draw(today, horizon, arguments, seed)[0], horizon) for seed in seeds}
    options = shared.given(arguments, ("time_limit_s", "gap", "workers"))
    spread = plan_many(studies, progress=not arguments.quiet, **options).spread()
    print(spread)
    _say_prices(arguments)
    shared.write_table(spread.investments, arguments.out)
