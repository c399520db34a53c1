"""Settlement, consolidation, seepage and collapse, as forms on the public problems."""
