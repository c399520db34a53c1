"""What a study returns: statistics, files, plots and the report."""
