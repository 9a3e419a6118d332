"""An OpenDSS model, as a balanced pandapower network."""
