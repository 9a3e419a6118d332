"""Each format of network file, read into a pandapower network."""
