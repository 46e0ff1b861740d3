"""The grid cut at its bridges: the edges that are the only way to what lies behind them."""

from __future__ import annotations

import numpy as np

from pp_expansion.model.topology import Forest, Graph


class BlockTree:
    """A block is a single node, or all the nodes of rings that touch. Each hangs on one bridge.

    A block goes by the node at which its bridge enters it. Block -1 is the grid above, with the rings through it.
    """

    def __init__(self, graph: Graph, usable: np.ndarray) -> None:
        self.forest = forest = Forest(graph, usable)
        """One way to feed every node. All ways have the same bridges."""
        self.on_ring = usable & (forest.fed < 0) & graph.edges_at(forest.feeder >= 0)
        """Mask of the edges that lie within a block."""
        for edge in np.flatnonzero(self.on_ring).tolist():
            self.on_ring[forest.loop(edge)] = True
        self.block_of = forest.nearest((forest.feeder >= 0) & ~self.on_ring[forest.feeder])
        """Per node. A node that no infeed can reach has -1 too."""

    def bridges_above(self, node: int) -> list[int]:
        """Return the edges without which a node has no supply, from the node upwards."""
        bridges = []
        while node >= 0 and (block := self.block_of[node]) >= 0:
            bridges.append(int(self.forest.feeder[block]))
            node = self.forest.above[block]
        return bridges

    def reach(self, forest: Forest) -> np.ndarray:
        """Return, for each node, how many a forest feeds through the edge by which the node's path enters its block."""
        enters = (forest.above < 0) | ~self.on_ring[forest.feeder]
        return forest.sum_behind(np.ones(len(enters)))[forest.nearest(enters)]
