"""Forests and the block tree against networkx."""

import networkx as nx
import numpy as np
import pytest

from pp_expansion.model.topology import BlockTree, Forest, Graph


def random_graph(seed):
    """Two infeeds, some rings and parallel edges, and often an island. networkx gets the usable edges."""
    random = np.random.default_rng(seed)
    ends = [(-1, 0), (-1, 12), *((random.integers(max(node - 3, 0), node), node) for node in range(1, 25))]
    ends = np.array(ends + [random.choice(25, 2, replace=False) for _ in range(seed % 5)] + [ends[7]])
    usable = np.append(True, random.random(len(ends) - 1) < 0.9)
    reference = nx.MultiGraph([(*ends[edge].tolist(), edge) for edge in np.flatnonzero(usable).tolist()])
    return Graph(ends, 25), usable, reference.subgraph(nx.node_connected_component(reference, -1))


@pytest.mark.parametrize("seed", range(20))
def test_a_forest_spans_what_can_be_reached_by_the_lowest_ranks(seed):
    graph, usable, reference = random_graph(seed)
    rank, values = (np.random.default_rng(seed).random(size) for size in (len(usable), 25))
    forest = Forest(graph, usable, rank)
    nx.set_edge_attributes(reference, {key: rank[key[2]] for key in reference.edges(keys=True)}, "weight")
    tree = nx.minimum_spanning_tree(reference)
    assert set(forest.feeder) - {-1} == {edge for _, _, edge in tree.edges(keys=True)}
    assert set(forest.order) == set(np.flatnonzero(graph.supplied(usable))) == set(tree) - {-1}
    downwards = nx.bfs_tree(tree, -1)
    for node in forest.order:
        behind, above = (
            [node, *nx.descendants(downwards, node)],
            [node, *nx.ancestors(downwards, node) - {-1}],
        )
        assert set(np.flatnonzero(forest.behind(forest.feeder[node]))) == set(behind)
        assert forest.sum_behind(values)[node] == pytest.approx(values[behind].sum())
        assert forest.sum_along(values)[node] == pytest.approx(values[above].sum())


@pytest.mark.parametrize("seed", range(20))
def test_the_bridges_above_a_node_are_the_edges_that_it_cannot_do_without(seed):
    graph, usable, reference = random_graph(seed)
    blocks, edges = BlockTree(graph, usable), list(reference.edges(keys=True))
    cut_off = {
        edge[2]: set(reference) - nx.node_connected_component(nx.restricted_view(reference, [], [edge]), -1)
        for edge in edges
    }
    assert set(np.flatnonzero(blocks.on_ring)) == {edge for edge, nodes in cut_off.items() if not nodes}
    for node in set(reference) - {-1}:
        assert set(blocks.bridges_above(node)) == {edge for edge, nodes in cut_off.items() if node in nodes}
