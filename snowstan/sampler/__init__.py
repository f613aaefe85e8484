"""The warm-up and the chains."""
