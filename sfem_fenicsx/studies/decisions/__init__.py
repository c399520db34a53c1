"""Check a design against its limits and target reliability indices."""
