"""Running services on this machine. A `Host` runs some of them in one process, and nothing else starts a service.

- A command without `--gateway` has a host in its own process, of the services that it needs.
- `lowtide serve NAME` is a host of that one.
- `lowtide serve` and `demo` have a `Supervisor`, with a child process and a host for each service.
- `lowtide.forecast` and its like have one child process, with a host of all five.

Either kind of child is a `lowtide.sdk.local.process.HostProcess`, which runs `__main__.py`.
"""
