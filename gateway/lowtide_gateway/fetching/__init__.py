"""Keeps every stored grid's data and forecast current."""
