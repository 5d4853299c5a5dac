"""What tests and benchmarks build their inputs and stand-ins from."""
