"""What users call from Python: the clients, the functions that need no server, and the file reader."""
