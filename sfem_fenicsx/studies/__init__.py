"""Monte Carlo and reliability: outputs, the schedule over the ranks, and checkpoints."""
