from pp_expansion.network.read.candidates import UNITS, standing_of  # noqa: F401
