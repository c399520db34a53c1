"""Footings, surcharges, earthquakes, water tables and load histories."""
