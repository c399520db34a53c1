"""Random inputs: fields that are DOLFINx Functions, and variables that are Constants."""
