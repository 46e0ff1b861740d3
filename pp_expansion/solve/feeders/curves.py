"""Narrows the reactive power of the inverters that follow a curve, once a label's voltage is known."""

from __future__ import annotations

from pp_expansion.core.compiling import kernel
from pp_expansion.solve.feeders.data import Stage
from pp_expansion.solve.feeders.ranges import Range


@kernel
def curve_cuts(stage: Stage, node: int, case: int, v: Range) -> Range:
    """Return by how much the least reactive demand of a node is more at these voltages, and its most is less."""
    number, band = stage.curve_numbers[node], stage.demands[node, case].v_of_curve
    if number < 0 or case >= stage.curve_cuts.shape[1]:
        return 0.0, 0.0
    last = stage.curve_cuts.shape[2] - 1
    per_v = last / (band[1] - band[0])
    below, above = int((v[0] - band[0]) * per_v), int((v[1] - band[0]) * per_v) + 1
    cuts = stage.curve_cuts[number, case]
    return cuts[min(max(below, 0), last), 0], cuts[min(max(above, 0), last), 1]
