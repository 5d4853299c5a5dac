"""What to tell a user whose zone is not fetched, or gets no weather."""

from lowtide.data.zones import Zone


def taken_over_note(zone: Zone, provider: str) -> str:
    """For a zone that was fetched by name until a user's values were stored in it."""
    return (
        f"{zone.id} was fetched from {provider}; it now mixes that data with yours, and neither its history nor "
        f"its weather is updated any more. To go on fetching, which overwrites recent values, set "
        f"{_fetching(zone, provider)}. To keep sources apart, store yours under another grid id"
    )


def own_data_note(zone: Zone) -> str:
    """For a named zone whose data was pushed, imported, or fetched from elsewhere."""
    provider = zone.sources[0].provider
    return (
        "its data was not fetched by name, so it gets no weather and no automatic updates. "
        f"If the data is {provider}'s, set {_fetching(zone, provider)}. "
        f"For the weather alone, {_choosing_weather(zone)}"
    )


def no_weather_note(zone: Zone) -> str:
    """For a named zone that is configured with a provider, and with nothing about the weather."""
    return f"it has a configured provider, so no weather is fetched unless you ask; {_choosing_weather(zone)}"


def _fetching(zone: Zone, provider: str) -> str:
    code = zone.code_at(provider)
    naming = f', zone = "{code}"' if code else ""
    return f'provider = "{provider}"{naming} and weather = true under [grids.{zone.id}]'


def _choosing_weather(zone: Zone) -> str:
    return f"set grids.{zone.id}.weather = true to get it from Open-Meteo, or false to end this note"
