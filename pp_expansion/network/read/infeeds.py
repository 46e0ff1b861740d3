from pp_expansion.network.read.corridors import RATES  # noqa: F401
