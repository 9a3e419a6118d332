"""The paper's optimisation problems in Pyomo, and the solvers that take them."""

import logging

MIP_SECONDS, MIP_GAP = 120, 1e-3
SILENT = logging.getLogger(f"{__name__}.log")  # takes the solvers' logs
SILENT.disabled = True
