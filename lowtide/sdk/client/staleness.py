"""Which grids of one table are too old to be ranked beside the others."""

from collections.abc import Sequence

from lowtide.data.frames import to_seconds
from lowtide.data.mix import with_intensity
from lowtide.data.series import Series
from lowtide.data.times import format_age
from lowtide.errors import LowtideError, NotReadyError, Reason, about
from lowtide.sdk.client.requests import Time
from lowtide.settings import Refresh


def stale_among(candidates: Sequence[Series | str], refresh: Refresh, start: Time | None) -> dict[str, LowtideError]:
    """The series that end too long before the newest, or before an earlier `start`, each with the reason."""
    sent = [one for one in candidates if isinstance(one, Series)]
    if len(sent) < 2:
        return {}
    ends = [with_intensity(series, {}).trimmed().end for series in sent]
    newest = max(ends) if start is None else min(max(ends), int(to_seconds([start])[0]))
    stale = {}
    for series, end in zip(sent, ends, strict=True):
        if refresh.is_stale(newest - end, series.step):
            reason = f"it is stale: it ends {format_age(newest - end)} before the others; name it to have it ranked"
            stale[series.grid] = about(series.grid, NotReadyError(reason, reason=Reason.STALE_DATA))
    return stale
