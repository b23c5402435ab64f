"""Judging policies: the protocol, rollouts, the jobs that play them, and statistics."""
