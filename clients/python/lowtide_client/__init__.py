"""A small client for a Lowtide gateway, over HTTP. The names in `__all__` keep working from release to release."""

from lowtide_client.client import Client, LowtideError
from lowtide_client.messages import Job, JobSpec, Now, Plan, Run
from lowtide_client.times import parse_deadline, parse_duration

__all__ = ["Client", "Job", "JobSpec", "LowtideError", "Now", "Plan", "Run", "parse_deadline", "parse_duration"]
