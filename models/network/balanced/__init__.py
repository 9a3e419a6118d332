"""The balanced branch flow model of the paper: one implementation of the network interface."""
