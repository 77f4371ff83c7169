from pathlib import Path
from typing import Annotated

import typer

from ato_advisor.cli.peaks import PeakOption, peak_settings
from ato_advisor.cli.shell import (
    DateOption,
    JsonFlag,
    LineArgument,
    SchedulerOption,
    day_of,
    open_line,
    print_json,
    print_table,
    say,
    warn,
)

Store = Annotated[Path, typer.Option(help="The plan store, an SQLite file of speed profiles and plans.")]


def plan(
    line: LineArgument,
    store: Store,
    peak_kw: PeakOption = None,
    csv: Annotated[Path | None, typer.Option(help="Write the optimised timetable to this CSV file.")] = None,
    on: DateOption = None,
    scheduler: SchedulerOption = None,
    gtfs: Annotated[Path | None, typer.Option(help="Write the optimised timetable to this GTFS zip file.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Compute the speed profiles, the day's driving plan and the optimised timetable, and store them."""
    import time

    from ato_advisor.formats.gtfs.export import write_gtfs
    from ato_advisor.formats.timetable_csv import write_timetable
    from ato_advisor.planning.changes import summarise_changes
    from ato_advisor.runtime.workers import executor
    from ato_advisor.service.warmup import start_compiling
    from ato_advisor.store.plans import obtain_plans, prune_store

    start_compiling()
    whole = open_line(line)
    day = day_of(whole, on)
    loaded, ordinary = whole.of_day(day), [] if on else ["", *(each.id for each in whole.days if each.weekdays)]
    peaks, started_s = peak_settings(loaded, peak_kw), time.perf_counter()
    with executor(None, 2, scheduler) as pool:
        built, *others = (
            obtain_plans(
                whole.of_day(each), ["coordinated", "optimised"], peaks, store, pool, lambda text: warn([text])
            )
            for each in dict.fromkeys([day, *ordinary])
        )
    prune_store(whole, store)
    published, optimised = built["coordinated"], built["optimised"]
    took_s = time.perf_counter() - started_s
    if csv:
        write_timetable(csv, loaded, optimised.day.trips)
    if gtfs:
        warn(write_gtfs(gtfs, loaded, optimised.day.trips))
    summary = summarise_changes(loaded, published, optimised)
    profiles = sum({each.key: len(each.entries) for own in published.library.fleet for each in own.values()}.values())
    if as_json:
        versions = {"coordinated": published.version, "optimised": optimised.version}
        print_json({"profiles": profiles, "plan_versions": versions, "took_s": round(took_s, 1), **summary})
        return
    say(
        f"{store} holds {profiles:,} profiles and the plans {published.version} and {optimised.version} "
        f"({took_s:.0f} s)."
    )
    if whole.days:
        say(f"They are for the {day or 'usual'} day; {len(others)} other kinds of day were planned too.")
    if not loaded.trips:
        say("The line has no trips, so there is no timetable to optimise.")
        return
    if not summary["trips_moved"]:
        say(
            "No retimed timetable did better with this line's ATO on a new sample of dwell times, so the "
            "published timetable stays."
        )
        return
    say(
        f"{summary['trips_moved']} of {len(loaded.trips)} trips moved. An independent check confirms that "
        "every constraint is kept."
    )
    moved = [
        [name, *(f"{row[key]:+.1f}" for key in ("least_s", "mean_s", "most_s")), row["allowed_s"]]
        for name, row in summary["moved"].items()
    ]
    print_table(["What moved", "Least s", "Mean s", "Most s", "Allowed ± s"], moved)
    say(
        "The planner's model expects these figures on a new sample of dwell times. To measure them, run "
        "`ato-sim compare`."
    )
    rows = [[mode, *row.values()] for mode, row in summary["expected"].items()]
    print_table(["Mode", "Substation kWh", "95th percentile kW", "Mean late s", "Mean run s"], rows)


def plans(store: Store, as_json: JsonFlag = False) -> None:
    """List the plans in a plan store."""
    from ato_advisor.formats.text import check_size
    from ato_advisor.planning.plan import is_current
    from ato_advisor.store.plans import PlanStore

    check_size(store, 2**63)
    with PlanStore(store) as opened:
        listing = opened.listing()
    newest = {row.key: row.version for row in listing}
    rows = [{**row._asdict(), "in_force": newest[row.key] == row.version and is_current(row.key)} for row in listing]
    if as_json:
        print_json(rows)
    else:
        shown = [
            [row["version"], *(row[key] for key in ("line", "mode", "stored_at", "note")), "yes" * row["in_force"]]
            for row in rows
        ]
        print_table(["Version", "Line", "Mode", "Stored (UTC)", "Why", "In force"], shown, text_columns=6)


def restore(
    line: LineArgument,
    store: Store,
    version: Annotated[
        int | None, typer.Option(help="The version of the plan to restore. Default: the one before the newest.")
    ] = None,
    peak_kw: PeakOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Put an earlier plan in force again. A daemon that uses the plan store adopts it.

    A plan that was made by an earlier release, or for another line file, is rebuilt. In that case give the same
    --peak-kw as the daemon has, if any.
    """
    from ato_advisor.formats.text import check_size
    from ato_advisor.store.plans import PlanStore

    check_size(store, 2**63)
    loaded = open_line(line)
    with PlanStore(store) as opened:
        old_version, restored, rebuilt = opened.restore(loaded, version, peak_settings(loaded, peak_kw))
    if as_json:
        print_json({"restored": old_version, "plan_version": restored.version, "rebuilt": rebuilt})
    elif rebuilt:
        say(
            f"Plan {old_version} was made by an earlier release or for another line file, so it was rebuilt. That is "
            f"version {restored.version}, which is in force for a daemon with this line file and these peak settings."
        )
    else:
        say(f"Plan {old_version} is in force again, as version {restored.version}.")


def cache(clear: Annotated[bool, typer.Option("--clear", help="Empty the cache.")] = False) -> None:
    """Show or empty the cache of plans, which `ato-sim` uses when it is given no --store."""
    from ato_advisor.store.cache import MAX_BYTES, cache_folder, prune

    kept_bytes, folder = prune(0 if clear else MAX_BYTES), cache_folder()
    say(
        f"{folder} holds {kept_bytes / 1e6:.1f} of at most {MAX_BYTES / 1e6:.0f} MB." if folder else "The cache is off."
    )
