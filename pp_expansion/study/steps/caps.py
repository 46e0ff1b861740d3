"""Caps on a year's curtailed energy. A replay runs a part of a year at a time, so it lifts them and adds up."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from pp_expansion.model.plan import Plan
from pp_expansion.network.read.checks import CURTAILED_SHARE
from pp_expansion.network.study import Study

_ROUNDING = 1e-6


class LiftedCaps:
    def __init__(self) -> None:
        self._capped: list[int] = []
        self._lost, self._whole = Counter[tuple](), Counter[tuple]()

    def lift(self, study: Study) -> Study:
        devices = study.problem.devices
        self._capped = [number for number, device in enumerate(devices) if device.is_capped]
        if not self._capped:
            return study
        lifted = tuple(replace(device, is_capped=False) for device in devices)
        return replace(study, problem=replace(study.problem, devices=lifted))

    def count(self, study: Study, plan: Plan, hours: np.ndarray) -> None:
        """Add the cases of the study that was lifted last, each for so many hours a year."""
        cases = study.problem.cases
        powers = (
            {"sgen": study.demand.power("sgen", cases), "load": study.demand.sure_load(cases)}
            if self._capped
            else {}
        )
        for number in self._capped:
            table, index = study.problem.devices[number].element
            own = np.maximum(powers[table][:, study.net[table].index.get_loc(index)].real, 0)
            for year in np.unique(cases["year"]).tolist():
                key, weights = (
                    (year, table, index, float(study.net[table].at[index, CURTAILED_SHARE])),
                    hours * (cases["year"] == year),
                )
                self._lost[key] += weights @ np.abs(plan.dispatch.p[:, number])
                self._whole[key] += weights @ own

    def notes(self) -> list[str]:
        shares = {key: lost / self._whole[key] for key, lost in self._lost.items() if self._whole[key] > 0}
        if not (broken := [key for key, share in shares.items() if share > key[3] + _ROUNDING]):
            return []
        year, table, index, cap = worst = max(broken, key=lambda key: shares[key] - key[3])
        return [
            f"The replay passes {CURTAILED_SHARE} for {len({key[1:3] for key in broken})} of the loads and generators. "
            f"{table} {index} loses {shares[worst]:.2%} of its energy in {year}, against {cap:.2%}."
        ]
