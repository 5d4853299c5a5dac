"""One reader behind every command, and the writer of results."""
