"""What every study shares: evaluating samples, and scheduling them over the ranks."""
