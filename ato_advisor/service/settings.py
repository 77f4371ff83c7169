"""How the daemon is to run."""

import ssl
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import urlsplit

from ato_advisor.formats.text import read_text
from ato_advisor.formats.trial_files import Changeover
from ato_advisor.planning.plan import Mode, PeakSettings
from ato_advisor.runtime.errors import refuse
from protocols.messages import Takes

ClockSource = Literal["wall", "messages"]


class Address(NamedTuple):
    host: str
    port: int
    tls: bool = False

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self}"


def parse_broker(url: str) -> Address:
    """Reads the broker's URL. An error never repeats it, since it might hold a password."""
    if "@" in url:
        raise refuse("--broker", "", "must not hold a name or password; use --username and --password-file")
    try:
        parts = urlsplit(url)
        if parts.scheme in ("mqtt", "mqtts") and parts.hostname and parts.hostname.encode("idna"):
            return Address(
                parts.hostname, parts.port or (8883 if parts.scheme == "mqtts" else 1883), parts.scheme == "mqtts"
            )
    except ValueError:
        pass
    raise refuse("--broker", "", "is not of the form mqtt://HOST:PORT or mqtts://HOST:PORT")


def parse_listener(text: str) -> Address:
    """Reads HOST:PORT. A port alone means the loopback address."""
    host, _, port = text.rpartition(":")
    if not (port.isdecimal() and int(port) < 65536):
        raise refuse("--http", "", f"{text!r} is not of the form HOST:PORT")
    return Address(host.strip("[]") or "127.0.0.1", int(port))


@dataclass(frozen=True)
class Credentials:
    """The credentials for the broker. Secrets stay in their files, which are read again for each connection."""

    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    username: str | None = None
    password_file: Path | None = None

    def password(self) -> str | None:
        if self.password_file and not self.username:
            raise refuse("--password-file", "", "needs --username")
        return read_text(self.password_file).strip("\n") if self.password_file else None

    def tls_context(self, broker: Address) -> ssl.SSLContext | None:
        """Returns the TLS settings, if the broker uses TLS. Its certificate and name are always verified."""
        if not broker.tls:
            if self.ca_file or self.cert_file:
                raise refuse("--broker", "", "certificates are given, so it has to start with mqtts://")
            return None
        file = self.ca_file
        try:
            context = ssl.create_default_context(cafile=file)
            if file := self.cert_file:
                context.load_cert_chain(file, self.key_file, password="")  # never prompts
        except OSError as error:
            raise refuse(file, "", f"cannot be used as a certificate, or its key cannot: {error.strerror}") from None
        return context


class Source(NamedTuple):
    """The files that the line comes from, so that a change to them can be reloaded."""

    files: tuple[Path, ...]  # the line file first
    takes: Takes | None


class TrialSettings(NamedTuple):
    arms: dict[date, bool]  # whether each service day is advised
    changeover: Changeover
    log: Path


@dataclass(frozen=True)
class Settings:
    broker: Address
    store: Path | None = None
    mode: Mode = "coordinated"
    clock: ClockSource = "wall"
    peaks: PeakSettings = field(default_factory=PeakSettings)
    optimiser: bool = True
    credentials: Credentials = field(default_factory=Credentials)
    http: Address | None = None
    record: Path | None = None
    record_file_mb: float = 64
    record_files: int = 32
    shadow: bool = False
    standby: bool = False
    source: Source | None = None
    trial: TrialSettings | None = None
    keep_orders: bool = True
