"""Which zones are joined. ENTSO-E gives the flows of one border at a time, and only between areas of one kind."""

# Each border once.
_BETWEEN_COUNTRIES = {
    "AL": "GR ME XK", "AT": "CH CZ DE HU IT SI", "BA": "HR ME RS", "BE": "DE FR GB LU NL", "BG": "GR MK RO RS TR",
    "CH": "DE FR IT", "CZ": "DE PL SK", "DE": "DK FR LU NL NO PL SE", "DK": "GB NL NO SE", "EE": "FI LV RU",
    "ES": "FR PT", "FI": "NO RU SE", "FR": "GB IT", "GB": "GB-NIR IE NL NO", "GB-NIR": "IE", "GE": "RU TR",
    "GR": "IT MK TR", "HR": "HU RS SI", "HU": "RO RS SI SK UA", "IT": "ME MT SI", "LT": "BY LV PL RU SE", "LV": "RU",
    "MD": "RO UA", "ME": "RS XK", "MK": "RS XK", "NL": "NO", "NO": "SE", "PL": "SE SK UA", "RO": "RS UA", "RS": "XK",
    "SK": "UA",
}  # fmt: skip
# Of the countries that have several bidding zones.
_BETWEEN_BIDDING_ZONES = {
    "DK-DK1": "DE DK-DK2 GB NL NO-NO2 SE-SE3", "DK-DK2": "DE SE-SE4",
    "IT-NO": "AT CH FR IT-CNO SI", "IT-CNO": "IT-CSO", "IT-CSO": "IT-SAR IT-SO ME", "IT-SO": "GR IT-CAL",
    "IT-SIC": "IT-CAL MT",
    "NO-NO1": "NO-NO2 NO-NO3 NO-NO5 SE-SE3", "NO-NO2": "DE GB NL NO-NO5", "NO-NO3": "NO-NO4 NO-NO5 SE-SE2",
    "NO-NO4": "FI SE-SE1 SE-SE2",
    "SE-SE1": "FI SE-SE2", "SE-SE2": "SE-SE3", "SE-SE3": "FI SE-SE4", "SE-SE4": "DE LT PL",
}  # fmt: skip


def is_bidding_zone(zone: str) -> bool:
    """Whether it is one of several in its country."""
    return zone.startswith(("DK-", "IT-", "NO-", "SE-"))


def neighbours_of(zone: str) -> list[str]:
    """By their ids. It is empty for an island, and for an area that is not listed."""
    borders = _BETWEEN_BIDDING_ZONES if is_bidding_zone(zone) else _BETWEEN_COUNTRIES
    return borders.get(zone, "").split() + [other for other, joined in borders.items() if zone in joined.split()]
