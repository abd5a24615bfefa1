"""The third stage: dropping or refusing what would make a fit mislead."""
