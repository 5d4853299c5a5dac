"""What `lowtide serve` would refuse in settings that are well formed."""

from collections.abc import Iterator

from lowtide.data.locations import LocationResolver
from lowtide.data.zones import suggestion, zone_with_id
from lowtide.errors import LowtideError
from lowtide.serving.security import check_exposure, read_pem, server_credentials
from lowtide.settings import Settings
from lowtide_cli.diagnostics.findings import Finding


def check_configuration(settings: Settings, source: str) -> list[Finding]:
    """`source` says where the settings were read from."""
    return list(_problems(settings)) or [Finding("ok", "configuration", "", f"read from {source}")]


def named_zones(settings: Settings) -> dict[str, str]:
    """The grid of each name in the setting `zones`, leaving out those that nothing could fetch."""
    regions = LocationResolver(settings.regions)
    provided = {grid for grid, entry in settings.grids.items() if entry.provider}
    grids = {name: regions.resolve(name, settings.grids) for name in settings.zones}
    return {name: grid for name, grid in grids.items() if grid in provided or zone_with_id(grid)}


def _problems(settings: Settings) -> Iterator[Finding]:
    try:
        check_exposure(settings.host, settings.security)
        server_credentials(settings.security)
        read_pem(settings.security.tls_ca)
    except LowtideError as error:
        yield Finding("fail", "configuration", "security", str(error), "see docs/operations.md")
    known = named_zones(settings)
    for name in settings.zones:
        if name not in known:
            yield Finding(
                "fail", "configuration", "zones", f"there is no zone {name!r}{suggestion(name)}", "see `lowtide zones`"
            )
