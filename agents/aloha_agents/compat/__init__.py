"""The features and shapings that only stored policies and checkpoints use. A new run cannot name them."""
