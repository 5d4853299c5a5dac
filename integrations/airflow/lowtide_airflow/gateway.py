"""From an Airflow connection to a client, and a job in the form in which it crosses between Airflow's processes."""

from dataclasses import asdict
from datetime import timedelta
from typing import Any

import airflow

from lowtide_client import Client, JobSpec
from lowtide_client.times import format_time, parse_time

IS_AIRFLOW_2 = airflow.__version__.startswith("2.")
if IS_AIRFLOW_2:
    from airflow.hooks.base import BaseHook
else:
    from airflow.sdk import BaseHook

DEFAULT_CONNECTION = "lowtide_default"


def connect(conn_id: str) -> Client:
    """The connection is of type HTTP. Its password is a write token, and its extra may name a `ca_file`."""
    connection = BaseHook.get_connection(conn_id)
    url = connection.host or ""
    if "://" not in url:
        is_secure = "https" in (connection.schema, connection.conn_type)
        url = f"{'https' if is_secure else 'http'}://{url}"
    if connection.port:
        url += f":{connection.port}"
    return Client(url, connection.password, ca_file=connection.extra_dejson.get("ca_file"))


def dump_spec(spec: JobSpec) -> dict[str, Any]:
    times = {"start": spec.start and format_time(spec.start), "deadline": format_time(spec.deadline)}
    return asdict(spec) | times | {"duration": spec.duration.total_seconds()}


def load_spec(dumped: dict[str, Any]) -> JobSpec:
    fields: dict[str, Any] = dumped | {name: parse_time(dumped[name]) for name in ("start", "deadline")}
    fields["duration"] = timedelta(seconds=dumped["duration"])
    return JobSpec(**fields)
