"""From a fit of readings to a field, a characteristic value and their pictures."""
