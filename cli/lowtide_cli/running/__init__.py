"""`lowtide run`, in the order that it goes.

1. `waiting` plans the job, and sleeps until its start.
2. `launch` replaces the process by a small `supervisor`, which frees the services' memory.
3. That runs the command and forwards signals to it, but for those that its `SignalSentinel` shows it has had.
4. `job_status` records the run.
"""
