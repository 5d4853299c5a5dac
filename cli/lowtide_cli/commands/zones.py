"""`zones`."""

import dataclasses
import json
from collections.abc import Sequence

import click

from lowtide.data.zones import Zone, all_zones, caveat, find_zone, search_zones
from lowtide.errors import NotFoundError


@click.command()
@click.argument("query", nargs=-1, metavar="[QUERY]")
@click.option("--json", "as_json", is_flag=True, help="Print a list of objects, with aliases and weather points.")
def zones(query: tuple[str, ...], as_json: bool) -> None:
    """List the zones that Lowtide knows by name, and which need a key.

    QUERY is all or part of an id, a name or a cloud region. The best match comes first.
    """
    typed = " ".join(query).strip()
    found = search_zones(typed) if typed else all_zones()
    if as_json:
        records = [_record(zone) for zone in found]
        click.echo(json.dumps(records, indent=2))
        return
    if not found:
        raise NotFoundError(f"no zone matches {typed!r}; `lowtide zones` lists them all")
    _print_table(found)
    if named := find_zone(typed):
        _print_details(named)


def _record(zone: Zone) -> dict[str, object]:
    first = zone.sources[0]
    return dataclasses.asdict(zone) | {
        "provider": first.provider,
        "provider_zone": first.code,
        "needs_key": _needs_key(zone),
    }


def _needs_key(zone: Zone) -> bool:
    from lowtide_gateway.fetching import PROVIDERS

    return all(PROVIDERS[source.provider].key_advice for source in zone.sources)


def _print_table(found: Sequence[Zone]) -> None:
    rows = [("id", "name", "provider", "key", "time zone")]
    for zone in found:
        key = "needed" if _needs_key(zone) else "none"
        rows.append((zone.id, zone.names[0], zone.sources[0].provider, key, zone.timezone))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def _print_details(zone: Zone) -> None:
    """What the table has no room for."""
    click.echo(f"\n{zone.id} is called: {'; '.join(zone.names)}")
    click.echo(f"Its sources: {', '.join(source.provider for source in zone.sources)}")
    if warning := caveat(zone.sources[0].provider, zone.sources[0].code):
        click.echo(f"Note: {warning}")
    if zone.regions:
        click.echo(f"Its cloud regions: {', '.join(zone.regions)}")
