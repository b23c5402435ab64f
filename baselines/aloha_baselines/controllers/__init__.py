"""Classical policies and oracles, one family to a file."""
