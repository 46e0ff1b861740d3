"""The one evaluator: the AC power flow of a plan, its controls and its limits.

Start at `evaluator.PowerFlow`, which turns a Decision into a Plan. It packs the Problem (`data`) and loads the Decision
into a *draft* (`memory`, `draft`). For each tree it lists the nodes to solve (`region`), and `operation` then runs each
case: the power flow (`solvers`), the controls (`taps`, `devices`, `controllers`) and the check (`limits`). A search
changes a draft in place, and has `update` sweep only what has changed. `securing` adds the outages.
"""
