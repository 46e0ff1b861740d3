"""Makes the manual's examples and the tutorials quick enough to run with every change."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from pp_expansion.app.batch import many
from pp_expansion.solve import entry

WORK = 100_000


def run_briefly(monkeypatch):
    """Each run ends soon after its first thinned plan, and never by the clock. Batches start no processes."""
    supervisor = entry._Supervisor

    def brief(limits):
        return supervisor(replace(limits, deadline=math.inf, enough_work=min(limits.enough_work, WORK)))

    monkeypatch.setattr(entry, "_Supervisor", brief)
    monkeypatch.setattr(many, "LocalPool", lambda size: ThreadPoolExecutor(1))
