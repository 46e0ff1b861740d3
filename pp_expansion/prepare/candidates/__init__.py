"""Proposes candidates for a net from a catalogue of types and prices."""

from pp_expansion.prepare.candidates.catalogue import default_catalogue
from pp_expansion.prepare.candidates.generate import generate_candidates

__all__ = ["default_catalogue", "generate_candidates"]
