"""An OpenDSS model, as a circuit of conductors or as its balanced equivalent."""
