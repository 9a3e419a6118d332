"""From costs to decisions: the MCC, partial upgrades, zones and the years ahead."""
