"""Moved to `catalogue`."""

from pp_expansion.prepare.candidates.catalogue import FittedCatalogue, PricedType

Stock = FittedCatalogue
Type = PricedType
