"""Remembers what a generated offer was sized for, and notices when that has changed."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_expansion.core.horizon import Horizon, prices_of, scenario_table
from pp_expansion.core.rules import Rules, as_stored
from pp_expansion.core.scenarios import LABEL_COLUMNS
from pp_expansion.network.read.checks import END_OF_LIFE
from pp_expansion.network.read.columns import numbers, texts
from pp_expansion.network.read.customers import GROUP
from pp_expansion.network.read.outage_prices import prices_outages
from pp_expansion.network.tables.forecast import FORECAST

OFFER = "expansion_offer"
"""A table on the net, with a digest of each subject."""
STALE = "The generated candidates were sized before "
_BRANCH = ("in_service", "parallel", "df", "max_loading_percent", END_OF_LIFE)
_POWER = ("bus", "in_service", "p_mw", "q_mvar", "scaling")
_COLUMNS = {
    "the grid": {
        "bus": ("vn_kv", "min_vm_pu", "max_vm_pu", "min_ikss_ka", "max_ikss_ka"),
        "line": ("from_bus", "to_bus", "length_km", "r_ohm_per_km", "max_i_ka", *_BRANCH),
        "trafo": ("hv_bus", "lv_bus", "sn_mva", "vk_percent", "tap_pos", "oltc", *_BRANCH),
        "trafo3w": ("sn_hv_mva", "tap_pos", "oltc", *_BRANCH),
        "switch": ("element", "closed"),
        "ext_grid": ("bus", "vm_pu", "in_service"),
    },
    "the demand": {
        **dict.fromkeys(("load", "sgen", "gen", "storage"), _POWER),
        FORECAST.name: ("element_index", "year", "p_mw", "q_mvar"),
    },
}
_DIGITS = 7
"""Fewer than any file keeps."""


def offer_stamp(net: pandapowerNet, horizon: Horizon | None) -> pd.DataFrame:
    """Return the table OFFER for a net that holds no plan."""
    no_rows = pd.DataFrame()
    subjects: dict[str, list[Any]] = {
        subject: [numbers(net.get(table, no_rows), name, 0.0) for table in tables for name in tables[table]]
        for subject, tables in _COLUMNS.items()
    }
    subjects["the demand"].append(texts(net.load, GROUP))
    if horizon is not None:
        scenarios, years = scenario_table(horizon), range(horizon.years[0], horizon.end_year)
        prices = np.array([sum(prices_of(horizon, year)[:2]) for year in years])
        subjects["the years, growth or prices"] = [
            np.array([years[0], years[-1], horizon.load_growth, horizon.sgen_growth]),
            prices,
        ]
        factors = sorted(scenarios.columns.difference(LABEL_COLUMNS), key=str)
        subjects["the scenarios"] = [numbers(scenarios, name, 0.0) for name in factors]
        rules = {
            name: as_stored(rule)
            for name, rule in vars(horizon.rules).items()
            if rule != getattr(Rules, name)
        }
        subjects["the rules"] = _flattened(
            rules | {"outage_price": 1} if prices_outages(net, horizon) else rules
        )
    return pd.DataFrame({"subject": list(subjects), "digest": [_digest(own) for own in subjects.values()]})


def stale_offer_note(net: pandapowerNet, horizon: Horizon) -> list[str]:
    stored = net.get(OFFER)
    if not isinstance(stored, pd.DataFrame) or not {"subject", "digest"} <= set(stored.columns):
        return []
    both = stored.merge(offer_stamp(net, horizon), on="subject")
    if not (changed := both.subject[both.digest_x != both.digest_y].tolist()):
        return []
    return [
        f"{STALE}{' and '.join(changed)} changed, so better ones may be missing. Call generate_candidates again, or "
        "`pp-expansion generate`."
    ]


def _flattened(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return [part for key in sorted(value) for part in (key, *_flattened(value[key]))]
    return [float(value)]


def _digest(parts: Iterable[Any]) -> str:
    """It starts with a letter, so that no spreadsheet takes it for a number."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            mantissas, exponents = np.frexp(part + 0.0)
            digest.update(
                mantissas.round(_DIGITS).astype("<f8").tobytes() + exponents.astype("<i4").tobytes()
            )
        else:
            digest.update(repr(part).encode())
    return "d" + digest.hexdigest()[:16]
