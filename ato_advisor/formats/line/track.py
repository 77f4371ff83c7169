"""Builds the two tracks from the rows of a line file."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

from ato_advisor.formats.faults import Faults
from ato_advisor.formats.line.places import Placer, check_unique
from ato_advisor.formats.line.schema import MAX_LINE_M, GradientRow, Heading, SectionRow, StepRow, TunnelRow
from ato_advisor.railway.layout import BRANCH_M
from ato_advisor.railway.line import Section
from ato_advisor.railway.track import Steps, Tunnel

_SAME_PLACE_M = 0.51  # surveyed ends and starts are rounded separately
_WITHOUT_ROWS = {"speed_limits": 400 / 3.6, "gradients": 0.0, "curves": 0.0}
_CONTINUOUS = ". Chainage must be continuous: past a long or a short chain, give every position as the true distance"

Valued = Sequence[tuple[int, StepRow, float]]  # rows with their numbers and values


def build_sections(rows: Sequence[SectionRow], place: Placer, faults: Faults) -> tuple[Section, ...]:
    """Builds the track sections. They may overlap, since each track has its own."""
    check_unique([row.id for row in rows], faults, ("sections",))
    for i, row in enumerate(rows):
        if row.from_m == row.to_m:
            faults.add(("sections", i, "to_m"), "equals from_m, so an offset has no direction")
    return tuple(Section(row.id, place(row.from_m, row.branch), place(row.to_m, row.branch)) for row in rows)


def _from_spans(spans: list[tuple[float, float, float, int]], key: str, faults: Faults) -> Steps:
    """Turns rows with a start and an end, in any order, into steps.

    Track between curves is straight; any other gap is a fault.
    """
    spans.sort()
    straight = key == "curves"
    steps = [(spans[0][0] - 1, 0.0)] if straight else []
    for n, (start_m, end_m, value, i) in enumerate(spans):
        next_m = spans[n + 1][0] if n + 1 < len(spans) else None
        steps.append((start_m, value))
        if next_m is not None and next_m < end_m - _SAME_PLACE_M:
            faults.add((key, i, "to_m"), f"overlaps the next row by {end_m - next_m:g} m{_CONTINUOUS}")
        elif next_m is None or next_m > end_m + _SAME_PLACE_M:
            if straight:
                steps.append((end_m, 0.0))
            elif next_m is not None:
                faults.add(
                    (key, i, "to_m"), f"no row covers the {next_m - end_m:g} m after this one; add one{_CONTINUOUS}"
                )
    return tuple(steps)


def _table(rows: Valued, key: str, place: Placer, faults: Faults) -> Steps:
    starts = [place(row.from_m, row.branch) for _, row, _ in rows]
    ends = [None if row.to_m is None else place(row.to_m, row.branch) for _, row, _ in rows]
    if any(end is not None for end in ends):
        filled = [[*starts, starts[-1] + MAX_LINE_M][n + 1] if end is None else end for n, end in enumerate(ends)]
        spans = [(min(a, b), max(a, b), value, i) for a, b, (i, _, value) in zip(starts, filled, rows, strict=True)]
        spans = [span for span in spans if span[1] > span[0]]
        return _from_spans(spans, key, faults) if spans else ()
    for n, ((_, before, _), (i, row, _)) in enumerate(pairwise(rows)):
        if starts[n + 1] <= starts[n]:
            cause = (
                f"out of order: {row.from_m:g} m follows {before.from_m:g} m. Rows run in the direction up; "
                "in any other order it is ambiguous which side a row holds on, unless each has a to_m"
            )
            faults.add((key, i, "from_m"), cause)
            return ()
    return tuple(zip(starts, (value for _, _, value in rows), strict=True))


def _overlaid(common: Steps, own: Valued, key: str, place: Placer, faults: Faults) -> Steps:
    """Lays one track's rows over the common ones.

    Each applies up to its to_m, or else to the next row of either kind.
    """
    starts_m, spans = sorted([*dict(common), *(place(row.from_m, row.branch) for _, row, _ in own)]), []
    for i, row, value in own:
        from_m = place(row.from_m, row.branch)
        next_m = [*starts_m[bisect_right(starts_m, from_m) :][:1], from_m + MAX_LINE_M][0]
        to_m = next_m if row.to_m is None else place(row.to_m, row.branch)
        spans.append((min(from_m, to_m), max(from_m, to_m), value, i))
    spans.sort()
    for before, span in pairwise(spans):
        if span[0] < before[1] - _SAME_PLACE_M:
            faults.add((key, before[3], "to_m"), f"overlaps the next row of its direction by {before[1] - span[0]:g} m")
    steps, common_m = [], [start_m for start_m, _ in common]
    for at_m in sorted({starts_m[0] - 1, spans[0][0] - 1, *common_m, *(end_m for span in spans for end_m in span[:2])}):
        n = bisect_right(spans, at_m, key=lambda span: span[0]) - 1
        steps.append(
            (
                at_m,
                spans[n][2] if n >= 0 and at_m < spans[n][1] else common[max(bisect_right(common_m, at_m) - 1, 0)][1],
            )
        )
    return tuple(steps)


def build_steps(
    rows: Sequence[StepRow], values: Sequence[float], key: str, place: Placer, faults: Faults
) -> list[Steps]:
    """Returns the steps of track 0 and of track 1."""
    tracks: list[list[tuple[float, float]]] = [[], []]
    for number, name in enumerate(place.names if rows else ()):
        here = [(i, row, values[i]) for i, row in enumerate(rows) if place.number(row.branch) == number]
        common = _table([each for each in here if not each[1].direction], key, place, faults)
        for steps, direction in zip(tracks, ("up", "down"), strict=True):
            own = [each for each in here if each[1].direction == direction]
            found = (
                (_overlaid(common, own, key, place, faults) if common else _table(own, key, place, faults))
                if own
                else common
            )
            if not found and key != "curves" and (here or direction == "up") and not faults.found:
                faults.warn((key,), f"has no row for {f'the direction {direction}' if here else 'any part'} of {name}")
            first = found[0][1] if found else _WITHOUT_ROWS[key]
            steps += [((number - 0.5) * BRANCH_M, first)] * (len(place.names) > 1) + list(found)
    return [tuple(steps) for steps in tracks]


def rises(rows: Sequence[GradientRow], heading: Heading, place: Placer, faults: Faults) -> list[float]:
    """Returns each row's rise per metre, going up.

    If the file gives `chainage`, a sign by default follows its row's direction.
    """
    against = [r.to_m is not None and place(r.to_m, r.branch) < place(r.from_m, r.branch) for r in rows]
    by_rows = heading.gradient_sign == "rows" or (heading.gradient_sign is None and heading.chainage is not None)
    first = next((i for i, row in enumerate(rows) if against[i] and row.permille), None)
    if first is not None and heading.gradient_sign is None:
        row = rows[first]
        from_m, to_m = (row.from_m, row.to_m)[:: 1 if by_rows == (row.permille > 0) else -1]
        faults.warn(
            ("gradients", first),
            f"runs against the direction up, and is read as climbing from {from_m:g} to {to_m:g} m. Say which is "
            "meant: `gradient_sign: rows` (positive climbs from from_m to to_m) or `gradient_sign: up`",
        )
    if rows and 0 < max(abs(row.permille) for row in rows) < 0.1:
        faults.warn(("gradients",), "all are under 0.1 permille; if they are fractions, head the column `slope (m/m)`")
    return [(-1 if by_rows and back else 1) * row.permille / 1e3 + 0.0 for row, back in zip(rows, against, strict=True)]


def build_tunnels(rows: Sequence[TunnelRow], place: Placer, faults: Faults) -> list[tuple[Tunnel, ...]]:
    """Returns the tunnels of track 0 and of track 1."""
    spans = sorted(
        (sorted(place(m, r.branch) for m in (r.from_m, r.to_m)), r.drag_factor, i) for i, r in enumerate(rows)
    )
    tracks = [[span for span in spans if rows[span[2]].direction in (None, way)] for way in ("up", "down")]
    for i in sorted({b[2] for own in tracks for a, b in pairwise(own) if b[0][0] < a[0][1]}):
        faults.add(("tunnels", i), "overlaps another tunnel")
    return [tuple(Tunnel(from_m, to_m, factor) for (from_m, to_m), factor, _ in own) for own in tracks]
