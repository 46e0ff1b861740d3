"""What an interruption costs each load, and whether faults have a bearing on a study at all."""

from __future__ import annotations

import numpy as np
from pandapower import pandapowerNet

from pp_expansion.core.horizon import Horizon
from pp_expansion.network.read.columns import active, numbers

OUTAGE_PRICE = "outage_price_per_mwh"


def outage_prices(net: pandapowerNet, horizon: Horizon) -> np.ndarray:
    """Return the price of a MWh that is not supplied, for each row of net.load."""
    return numbers(net.load, OUTAGE_PRICE, float(horizon.outage_price_per_mwh))


def prices_outages(net: pandapowerNet, horizon: Horizon) -> bool:
    has_own = OUTAGE_PRICE in net.load and np.any(outage_prices(net, horizon)[active(net, "load")] > 0)
    return bool(horizon.outage_price_per_mwh > 0 or has_own)


def weighs_reliability(net: pandapowerNet, horizon: Horizon) -> bool:
    return prices_outages(net, horizon) or horizon.rules.max_saidi_h is not None


def has_outages(net: pandapowerNet, horizon: Horizon) -> bool:
    return bool(horizon.rules.n_minus_1) or weighs_reliability(net, horizon)
