"""The HTTP port: the dashboard, the RPCs as JSON, and the Carbon Aware SDK's routes."""
