"""What a study records of each sample, behind one interface."""
