"""The benchmark: how a policy is played, and how it is scored. `comparison` is the place to start."""
