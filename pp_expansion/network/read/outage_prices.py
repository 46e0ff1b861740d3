from pp_expansion.network.read.customers import has_outages, prices_outages, weighs_reliability  # noqa: F401
