"""A planned study as it stands in a later year: its net, its demand, its candidates and its horizon."""
