"""Has Airflow DAGs wait for clean electricity. The names in `__all__` keep working from release to release."""

from lowtide_airflow.operators import CleanHourSensor, RecordRunOperator, wait_for_clean_hour

__all__ = ["CleanHourSensor", "RecordRunOperator", "wait_for_clean_hour"]
