"""The lines to the four other services, and the catalogue of their models."""
