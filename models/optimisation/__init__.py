"""The cheapest use of DER and wires that holds every limit, in any kind of network."""
