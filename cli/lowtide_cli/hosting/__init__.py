"""Running the services: inside this process for one command, or as processes of their own."""
