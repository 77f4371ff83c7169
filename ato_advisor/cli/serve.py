from pathlib import Path
from typing import Annotated, Literal

import typer

from ato_advisor.cli.peaks import PeakOption, peak_settings
from ato_advisor.cli.shell import StoreOption, open_draft
from ato_advisor.runtime.errors import refuse


def serve(
    context: typer.Context,
    line: Annotated[str | None, typer.Argument(metavar="LINE", help="A line file, or the id of an example.")] = None,
    broker: Annotated[
        str | None, typer.Option(help="The MQTT broker, as mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS.")
    ] = None,
    store: StoreOption = None,
    keep_orders: Annotated[
        bool | None,
        typer.Option(
            help="Save the ATS's orders for the next daemon, and resume those that the last one saved. Default: on."
        ),
    ] = None,
    clock: Annotated[
        Literal["wall", "messages"] | None,
        typer.Option(
            help="The source of the time: the system clock (wall), or the trains' reports (messages), as for a "
            "simulator. Default: wall."
        ),
    ] = None,
    mode: Annotated[
        Literal["eco", "solo", "coordinated", "optimised"] | None,
        typer.Option(
            help="The advice mode: least energy for each leg's timetabled run (eco), run times adjusted without regard "
            "to other trains (solo), coordinated with other trains (coordinated), or that with a retimed "
            "timetable (optimised). Only optimised changes the published times. Default: coordinated."
        ),
    ] = None,
    takes: Annotated[
        Literal["phases", "times", "levels", "nothing"] | None,
        typer.Option(help="The kind of advice that the trains' ATO accepts. Default: the line file's `ato.takes`."),
    ] = None,
    peak_kw: PeakOption = None,
    optimiser: Annotated[bool | None, typer.Option(help="Re-optimise the plan in the background. Default: on.")] = None,
    http: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="Serve the live view, the health checks and the metrics at this address."
        ),
    ] = None,
    record: Annotated[Path | None, typer.Option(help="Record all messages in this folder, as a rotating log.")] = None,
    record_file_mb: Annotated[
        float | None, typer.Option(help="The size of each file of the recording, in MB. Default: 64.")
    ] = None,
    record_files: Annotated[
        int | None, typer.Option(help="The number of files of the recording that are kept. Default: 32.")
    ] = None,
    shadow: Annotated[bool | None, typer.Option(help="Compute and record advice, but do not publish it.")] = None,
    standby: Annotated[bool | None, typer.Option(help="If two daemons start together, let the other one lead.")] = None,
    ca_file: Annotated[
        Path | None, typer.Option(help="The CA certificates with which the broker is verified. Default: the system's.")
    ] = None,
    cert_file: Annotated[Path | None, typer.Option(help="The daemon's TLS client certificate.")] = None,
    key_file: Annotated[Path | None, typer.Option(help="The private key of the client certificate.")] = None,
    username: Annotated[str | None, typer.Option(help="The user name with which to log in to the broker.")] = None,
    password_file: Annotated[Path | None, typer.Option(help="A file that holds that user's password.")] = None,
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"] | None,
        typer.Option(help="The least severe level that is logged. Default: info."),
    ] = None,
    trial: Annotated[
        Path | None, typer.Option(help="Follow this on/off trial schedule, made by `ato-sim trial design`.")
    ] = None,
    trial_log: Annotated[
        Path | None,
        typer.Option(
            help="The CSV file that logs whether advice was on or off on each day of the trial. Default: beside the "
            "plan store, or else beside the schedule."
        ),
    ] = None,
    config: Annotated[Path | None, typer.Option(envvar="ATO_CONFIG", help="A YAML file of these settings.")] = None,
) -> None:
    """Run the daemon. Each setting may also come from the environment (--ca-file is ATO_CA_FILE), or from --config."""
    import signal
    import sys

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # until the daemon takes it over
    from ato_advisor.formats.trial_files import read_changeover, read_schedule
    from ato_advisor.service import daemon
    from ato_advisor.service.configuration import configure
    from ato_advisor.service.monitoring.logs import configure_logs
    from ato_advisor.service.settings import Settings, Source, TrialSettings, parse_broker, parse_listener
    from ato_advisor.service.warmup import start_compiling

    chosen = configure(
        {name: None if value == () else value for name, value in context.params.items() if name != "config"}, config
    )
    if not (chosen.line and chosen.broker):
        raise refuse("", "", "give a LINE and --broker mqtt://HOST:PORT")
    address, credentials, (loaded, draft) = (
        parse_broker(chosen.broker),
        chosen.credentials,
        open_draft(chosen.line),
    )
    credentials.tls_context(address)  # so that a wrong file is refused now, and not at every try to connect
    credentials.password()
    configure_logs(chosen.log_level)
    arms_log = chosen.trial_log or Path(f"{chosen.store or chosen.trial}.{loaded.id}.arms.csv")
    trial_settings = None
    if chosen.trial:
        changeover = read_changeover(chosen.trial, loaded.timezone)
        trial_settings = TrialSettings(read_schedule(chosen.trial), changeover, arms_log)
    plain = ("store", "mode", "clock", "optimiser", "record", "record_file_mb", "record_files", "shadow", "standby")
    settings = Settings(
        address,
        peaks=peak_settings(loaded, chosen.peak_kw),
        credentials=credentials,
        source=Source(draft.files, chosen.takes),
        trial=trial_settings,
        http=parse_listener(chosen.http) if chosen.http else None,
        keep_orders=chosen.keep_orders,
        **{name: getattr(chosen, name) for name in plain},
    )
    start_compiling()
    daemon.serve(loaded.taking(chosen.takes or loaded.ato.takes), settings)
