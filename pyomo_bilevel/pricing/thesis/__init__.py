"""The methods of Steinborn-Busse (2022)."""
