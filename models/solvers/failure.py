"""What a solver raises when it has no answer."""


class SolverFailure(Exception):
    """A solver gave neither an answer nor a proof that there is none."""


class Infeasible(SolverFailure):
    """A linear program has no answer, and the solver proved it."""
