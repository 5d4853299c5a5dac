"""The gateway's thin transports: gRPC, the web routes and Prometheus."""
