"""What the gateway keeps. Each function takes a connection, so that callers choose the transaction."""
