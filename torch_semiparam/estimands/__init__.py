"""What is estimated from a fitted model: predictions, averages and effects, with gradients."""
