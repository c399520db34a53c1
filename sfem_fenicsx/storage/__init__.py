"""Files of results, exports, checkpoints, and the test of whether a file belongs to a study."""
