"""A feeder that must also hold with something out: its states, their restoration, and the worst of them."""
