"""The grid behind one transformer of a large plan, as a Problem of its own at the plan's voltage above it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import scipy.sparse

from pp_expansion.flow.data import has_controllers, has_meshes
from pp_expansion.model.plan import Decision, Plan
from pp_expansion.model.problem import Problem
from pp_expansion.model.records import CLOSED, EDGE
from pp_expansion.model.reduce import Subgrid, investment_nodes, is_coupled
from pp_expansion.model.topology import Forest
from pp_expansion.network.read.corridors import Infeed, describe_parts
from pp_expansion.network.read.nodes import inner_node
from pp_expansion.network.study import Study

_LEAST_NODES = 1000
"""Below this, a power flow of the whole grid for each investment takes a few seconds in all."""


@dataclass(frozen=True)
class District:
    """The grid behind one transformer, with the plan's Decision for it."""

    head: int
    """The node of the whole Problem that its transformer feeds."""
    problem: Problem
    decision: Decision
    investments: np.ndarray
    """The mask of the whole Problem's investments that lie in the district."""


class Districts:
    """The districts of a plan. Each is made when an investment in it is first asked for."""

    def __init__(self, study: Study, plan: Plan) -> None:
        self._plan = plan
        problem = study.problem
        no_rules = scipy.sparse.csr_array((0, problem.rules.shape[1]))
        self._problem = replace(problem, rules=no_rules, rule_limits=np.zeros(0), is_policy=np.zeros(0, bool))
        self._forest = Forest(problem.graph, plan.decision.closed[problem.n_stages - 1])
        is_trafo = [edge.ends[0] >= 0 and edge.elements[0][0].endswith("trafo") for edge in study.grid.edges]
        self._head_of = self._forest.nearest(np.append(is_trafo, False)[self._forest.feeder])
        self._node_of = investment_nodes(problem)
        self._in_use = plan.decision.closed.any(axis=0) | problem.edges["closed_today"]
        self._made: dict[int, District | None] = {}

    @staticmethod
    def suit(problem: Problem, plan: Plan) -> bool:
        """Whether the grid is large, and nothing but wires ties one district to another."""
        return (
            len(problem.nodes) >= _LEAST_NODES
            and plan.is_valid
            and not (problem.devices or problem.needs_whole_trees or problem.variants["mva_price"].any())
            and not problem.prices_co2_apart
            and not (is_coupled(problem, rules=False) or has_meshes(problem) or has_controllers(problem))
        )

    def around(self, investment: int) -> District | None:
        """Return the smallest district that has the investment, if there is any."""
        edge = self._problem.investments["edge"][investment]
        fed = self._forest.fed[edge] if edge >= 0 else -1
        head = int(self._head_of[fed if fed >= 0 else self._node_of[investment]])
        while head >= 0:
            if head not in self._made:
                self._made[head] = self._behind(head)
            if (district := self._made[head]) and district.investments[investment]:
                return district
            head = int(self._head_of[self._forest.above[head]])
        return None

    def _behind(self, head: int) -> District | None:
        """Return the district behind the transformer that feeds `head`, if that is the only way in at all times."""
        whole = self._problem
        decision = self._plan.decision
        trafo = self._forest.feeder[head]
        top = self._forest.above[head]
        nodes = self._forest.behind(trafo)
        inside = np.append(nodes, False)[whole.edges["ends"]]
        if np.count_nonzero(self._in_use & (inside[:, 0] != inside[:, 1])) > 1:
            return None
        if not decision.closed[:, trafo].all():
            return None
        nodes[top] = True
        part = Subgrid(whole, nodes)
        part.edges[: whole.n_sources] = False
        if np.any(part.edges != part.edges[whole.leads]):
            return None
        part.investments &= np.append(part.edges, True)[whole.investments["edge"]]
        names = {
            "node": list(compress(whole.names["node"], part.nodes.tolist())),
            "edge": ["the grid above", *compress(whole.names["edge"], part.edges.tolist())],
        }
        problem = _fed_at(part.problem(whole, decision.units), int(nodes[:top].sum()), self._plan.v[:, top])
        closed = np.insert(decision.closed[:, part.edges], 0, True, axis=1)
        district_decision = Decision(decision.units[:, part.investments], closed)
        return District(head, replace(problem, names=names), district_decision, part.investments)


def _fed_at(problem: Problem, top: int, voltages: np.ndarray) -> Problem:
    """Put an infeed without limits in the place of a node, with this squared voltage in each case."""
    unlimited = tuple(describe_parts([Infeed(("ext_grid", -1), np.inf, -np.inf, (1.0, 1.0))], []).values())
    infeed = np.zeros(1, EDGE)
    infeed[["mode", "closed_today", "switch"]] = (CLOSED, True, -1)
    infeed["ends"] = (-1, top)
    edges = np.concatenate([infeed, problem.edges])
    edges["first"][1:] += 1
    edges["stop"] += 1
    nodes = problem.nodes.copy()
    nodes[top] = inner_node()
    cases = problem.cases.copy()
    cases["source_v"] = voltages
    investments = problem.investments.copy()
    investments["edge"][investments["edge"] >= 0] += 1
    variants = np.concatenate([np.array([unlimited], problem.variants.dtype), problem.variants])
    return replace(problem, nodes=nodes, edges=edges, variants=variants, cases=cases, investments=investments)
