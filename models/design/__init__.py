"""Designing the wires: the measures, what each does to a network, and the search for the cheapest set of them."""
