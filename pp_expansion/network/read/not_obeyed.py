from pp_expansion.network.read.notes import NAMED  # noqa: F401
