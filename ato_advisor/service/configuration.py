"""The daemon's settings from flags, then the environment (ATO_BROKER and so on), then a YAML file."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field
from pydantic_settings import BaseSettings, EnvSettingsSource, NoDecode, SettingsConfigDict

from ato_advisor.formats.faults import Faults, Strict
from ato_advisor.formats.yaml_document import Document, read_yaml
from ato_advisor.planning.plan import Mode
from ato_advisor.runtime.errors import refuse
from ato_advisor.service.settings import ClockSource, Credentials
from protocols.messages import Takes

_LIST = BeforeValidator(lambda value: value.split(",") if isinstance(value, str) else value)


class Configuration(Strict):
    line: str | None = None
    broker: str | None = None
    store: Path | None = None
    keep_orders: bool = True
    clock: ClockSource = "wall"
    mode: Mode = "coordinated"
    takes: Takes | None = None
    peak_kw: Annotated[list[str] | None, NoDecode, _LIST] = None
    optimiser: bool = True
    http: str | None = None
    record: Path | None = None
    record_file_mb: float = Field(64, gt=0)
    record_files: int = Field(32, ge=1)
    trial: Path | None = None
    trial_log: Path | None = None
    shadow: bool = False
    standby: bool = False
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    username: str | None = None
    password_file: Path | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @property
    def credentials(self) -> Credentials:
        return Credentials(self.ca_file, self.cert_file, self.key_file, self.username, self.password_file)


class _Environment(Configuration, BaseSettings):
    model_config = SettingsConfigDict(env_prefix="ATO_", env_ignore_empty=True)


def configure(flags: dict[str, Any], file: Path | None = None) -> Configuration:
    """Merges the settings.

    Each source is checked separately, so that a fault names its source. A flag of None was not given.
    """
    document = read_yaml(file) if file else Document({})
    if not isinstance(document.data, dict):
        raise refuse(file, "line 1", "should list the settings as `name: value`, one on each line")
    sources = [
        (Faults(str(file), document.lines), document.data),
        (Faults("the ATO_ environment variables"), EnvSettingsSource(_Environment)()),
        (Faults("the flags"), {name: value for name, value in flags.items() if value is not None}),
    ]
    for faults, values in sources:
        faults.validated(Configuration, values)
        faults.raise_any()
    return Configuration(**{name: value for _, values in sources for name, value in values.items()})
