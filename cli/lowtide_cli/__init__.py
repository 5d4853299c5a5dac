"""The `lowtide` command."""

import os

STARTING_ENVIRONMENT = dict(os.environ)  # For `lowtide run`, whose command must not inherit the limits below.

# Libraries read these as they load. Lowtide shares the cores out between series, and a thread pool
# in each library would fight it for them.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
