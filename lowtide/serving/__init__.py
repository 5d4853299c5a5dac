"""The runtime that all five services share."""
