"""What every solver raises when it has nothing to say."""


class SolverFailure(Exception):
    """A solver gave neither an answer nor a proof that there is none."""
