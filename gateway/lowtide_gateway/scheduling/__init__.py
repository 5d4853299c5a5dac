"""From forecasts to decisions. Other packages import only the names below."""

from lowtide_gateway.scheduling.batches import BatchScheduler
from lowtide_gateway.scheduling.demands import check_spec, deadline_of
from lowtide_gateway.scheduling.footprints import FootprintHandler
from lowtide_gateway.scheduling.jobs import JobHandler
from lowtide_gateway.scheduling.packing import Limit, Placement
from lowtide_gateway.scheduling.planner import RANKED_HOURS, Curve, Demand, hour_rank, place
from lowtide_gateway.scheduling.pools import Pools
from lowtide_gateway.scheduling.ranking import curve_of
from lowtide_gateway.scheduling.replanner import Replanner
from lowtide_gateway.scheduling.runs import RUN_ID_PREFIX
from lowtide_gateway.scheduling.savings import SavingsHandler
from lowtide_gateway.scheduling.scheduler import Scheduler
from lowtide_gateway.scheduling.simulation import ForecastPolicy, Job, limited_oracle, oracle, queued, true_curve

__all__ = [
    "RANKED_HOURS",
    "RUN_ID_PREFIX",
    "BatchScheduler",
    "Curve",
    "Demand",
    "FootprintHandler",
    "ForecastPolicy",
    "Job",
    "JobHandler",
    "Limit",
    "Placement",
    "Pools",
    "Replanner",
    "SavingsHandler",
    "Scheduler",
    "check_spec",
    "curve_of",
    "deadline_of",
    "hour_rank",
    "limited_oracle",
    "oracle",
    "place",
    "queued",
    "true_curve",
]
