"""Readers of tables, workbooks and cone penetration tests (GEF, XML and AGS4)."""
