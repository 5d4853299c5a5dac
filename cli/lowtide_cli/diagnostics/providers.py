"""One small real fetch from each provider that the configuration uses. Nothing is stored."""

import asyncio

from lowtide.data import times
from lowtide.data.times import DAY
from lowtide.data.zones import all_zones
from lowtide.errors import LowtideError, Reason, UnavailableError
from lowtide.settings import GridSettings, Settings
from lowtide_cli.diagnostics.configuration import named_zones
from lowtide_cli.diagnostics.findings import Finding
from lowtide_gateway.fetching import PROVIDERS, Feeds, IntensityMethod, Place

_WEATHER = "openmeteo"
_SOMEWHERE = Place("somewhere", GridSettings(latitude=52.5, longitude=13.4))  # For asking about the weather.
_DAYS = 3  # Some providers publish a day or two late.
_RETRY_WAIT = 0.3
_UNREACHABLE = "check the network, any proxy and the provider's status"


def check_providers(settings: Settings, seconds: float) -> list[Finding]:
    """Asks them all at once, and gives each this long."""
    if settings.offline:
        return [Finding("skip", "provider", "", "none is called, because Lowtide is offline")]
    findings = asyncio.run(_ask_all(settings, seconds))
    return findings or [Finding("skip", "provider", "", "none is configured, and no zone is")]


async def _ask_all(settings: Settings, seconds: float) -> list[Finding]:
    feeds = Feeds(settings.with_changes(providers={name: {"retry_wait": _RETRY_WAIT} for name in PROVIDERS}))
    places = _place_by_provider(settings, feeds)
    try:
        return await asyncio.gather(*(_ask(settings, feeds, name, places[name], seconds) for name in sorted(places)))
    finally:
        feeds.close()


def _place_by_provider(settings: Settings, feeds: Feeds) -> dict[str, Place | None]:
    """A place to ask each provider about, or none. One is enough, and more could use up a rate limit."""
    zones = named_zones(settings).values()
    places: dict[str, Place | None] = {}
    for grid in (*zones, *settings.grids):
        entry = settings.grids.get(grid, GridSettings())
        from_catalogue = grid in zones and not entry.provider
        if from_catalogue or entry.provider:
            first, *_ = feeds.sources(grid)
            places.setdefault(first.provider, first)
        if settings.allows_weather(grid) and (from_catalogue or entry.weather or entry.latitude is not None):
            places[_WEATHER] = _SOMEWHERE
    catalogued = [place for zone in all_zones() if zone.id not in settings.grids for place in feeds.catalogued(zone.id)]
    for name in settings.providers:
        served = (place for place in catalogued if place.provider == name)
        places.setdefault(name, _SOMEWHERE if name == _WEATHER else next(served, None))
    return places


async def _ask(settings: Settings, feeds: Feeds, name: str, place: Place | None, seconds: float) -> Finding:
    if not place:
        return Finding("skip", "provider", name, "no grid uses it", "name it as a grid's `provider` to try its key")
    grid = place.grid
    now = int(times.now())
    what = "a weather forecast" if name == _WEATHER else f"observations of {grid} from the last {_DAYS} days"
    try:
        async with asyncio.timeout(seconds):
            if name == _WEATHER:
                has_data = bool(await feeds.forecasts(name, place, now, now))
            else:
                method = IntensityMethod.chosen(settings, grid)
                has_data = await feeds.download([place], method, now - _DAYS * DAY, now) is not None
    except TimeoutError:
        return Finding("fail", "provider", name, f"no answer in {seconds:.0f} s", _UNREACHABLE)
    except UnavailableError as error:
        return Finding("fail", "provider", name, str(error), _UNREACHABLE)
    except LowtideError as error:
        is_refusal = error.reason == Reason.PROVIDER_REFUSED
        cure = f"check providers.{name}.key, and that it covers {grid}" if is_refusal else ""
        return Finding("fail", "provider", name, str(error), cure)
    if has_data:
        return Finding("ok", "provider", name, f"gave {what}")
    return Finding("warn", "provider", name, f"answered without {what}", "check the grid's `zone`")
