"""From a file of measurements to an hourly series."""
