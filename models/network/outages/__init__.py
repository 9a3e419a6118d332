"""N-1 analysis: the state of a feeder after each outage, its restoration, and the worst of those states."""
