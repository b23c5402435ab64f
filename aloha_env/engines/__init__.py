"""Reset and step for each kind of task, on batches of networks."""
