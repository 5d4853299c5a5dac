"""Many callers of one series each."""

import asyncio

import numpy as np
import pytest

from lowtide import wire
from lowtide.data.series import Series
from lowtide.data.times import HOUR
from lowtide.serving.interceptor import CallInterceptor
from lowtide.settings import Settings
from lowtide.v1 import forecasting_pb2 as pb
from lowtide_tsfm.service import TsfmService


def request(seed):
    """Every fifth is too short."""
    values = np.random.default_rng(seed).uniform(100, 500, 30 * seed if seed % 5 else 3).astype(np.float32)
    series = Series("A", 0, HOUR, values)
    origin = pb.Origin(start_time=wire.timestamp(series.end), step_count=48 + seed % 2)
    task = pb.PredictTask(series=wire.encode_series(series), model="lowtide-mini", origins=[origin])
    return pb.PredictRequest(tasks=[task])


def test_each_caller_of_a_crowd_gets_the_answer_that_it_would_get_alone():
    requests = [request(seed) for seed in range(40)]

    async def scenario(service):
        await service.start(CallInterceptor("tsfm", Settings()))
        try:
            alone = [await service.Predict(one) for one in requests]
            return alone, await asyncio.gather(*map(service.Predict, requests))
        finally:
            await service.close()

    for seed, replies in enumerate(zip(*asyncio.run(scenario(TsfmService(Settings()))), strict=True)):
        alone, crowded = (reply.results[0].predictions[0] for reply in replies)
        assert crowded.error == alone.error
        assert len(crowded.values) == (48 + seed % 2 if seed % 5 else 0)
        assert list(crowded.values) == pytest.approx(list(alone.values), rel=1e-4)
