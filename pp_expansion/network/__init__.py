"""pandapower in and out: our tables, reading a net, the kinds of asset, write-back and the runpp judge."""
