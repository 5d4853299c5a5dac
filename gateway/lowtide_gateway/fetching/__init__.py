"""Fetching history and weather from providers. Of the gateway it knows only the store. Import it by these names alone.

`Feeds` calls the providers and stores nothing. `Fetcher` decides what is due for a grid, and stores it. `ZoneHandler`
is the FetchZones RPC on top of that.
"""

from lowtide_gateway.fetching.downloads import Download, IntensityMethod
from lowtide_gateway.fetching.feeds import PROVIDERS, Feeds, credits_of
from lowtide_gateway.fetching.fetcher import Fetcher, taken_over_note
from lowtide_gateway.fetching.history import Fetch
from lowtide_gateway.fetching.providers.base import Place
from lowtide_gateway.fetching.zone_handler import ZoneHandler

__all__ = [
    "PROVIDERS",
    "Download",
    "Feeds",
    "Fetch",
    "Fetcher",
    "IntensityMethod",
    "Place",
    "ZoneHandler",
    "credits_of",
    "taken_over_note",
]
