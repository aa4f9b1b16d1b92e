"""The specification's data types, and places, rates and time."""
