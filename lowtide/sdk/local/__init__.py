"""Lowtide without a server: functions that host the services for the program that calls them."""
