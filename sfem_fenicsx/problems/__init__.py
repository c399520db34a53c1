"""What a study solves, behind one interface."""
