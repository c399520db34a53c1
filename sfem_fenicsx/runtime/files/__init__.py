"""Atomic files, file locks, and the archive format in which results are stored."""
