"""Security of supply: plans that survive any single outage, and their reliability indices."""
