"""The paper's optimisation problems in Pyomo, and the solvers that take them."""
