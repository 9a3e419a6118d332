"""From a network file to feeders."""
