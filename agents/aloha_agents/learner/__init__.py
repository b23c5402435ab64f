"""Training: plans, the learners and what they share. Importing this package imports no torch."""


def _falling(first: float, progress_remaining: float) -> float:
    """The learning rate's schedule. Exported zips refer to it by this path."""
    return first * max(progress_remaining, 0.0)
