"""Heat pumps, wallboxes and PV, placed by lot from the shares of homes that have them."""
