"""The soil's properties and constitutive laws."""
