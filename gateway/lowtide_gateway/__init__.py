"""The gateway: composes the four services, and keeps the store, the schedule and the web pages."""
