"""Proposes candidates for a net from a catalogue of types and prices.

`generate` leads through the steps:

1. `basis` reads what the grid has to carry, and `tree` lays today's grid out as *sections*: nodes with their feeding
   branches. `catalogue` fits the types to the net, `streets` finds routes, and `choices` lists what each section
   could get.
2. `design` reinforces today's topology greedily until the power flow of `flow` keeps every limit.
3. From such designs come the *jobs* on offer: `upgrades` of lines and transformers, `settings` of taps and inverters,
   new `routes`, new stations at `sites`, and the `backup` that outages need.
4. `writing` puts the jobs into the net's candidate tables.
"""

from pp_expansion.prepare.candidates.catalogue import default_catalogue
from pp_expansion.prepare.candidates.generate import generate_candidates

__all__ = ["default_catalogue", "generate_candidates"]
