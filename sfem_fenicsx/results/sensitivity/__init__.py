"""The results of the sensitivity methods."""
