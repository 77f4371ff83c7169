"""Watches the daemon's certificates, so that a renewed one is taken up and one that is running out is seen."""

import contextlib
import math
import time
from pathlib import Path

from ato_advisor.runtime.errors import InputError
from ato_advisor.service.settings import Settings

_LOOK_EVERY_S = 2.0


def _read(path: Path | None) -> bytes:
    with contextlib.suppress(OSError):
        return path.read_bytes() if path else b""
    return b""


def _expiries_s(pem: bytes) -> list[float]:
    from cryptography import x509

    with contextlib.suppress(ValueError):
        return [each.not_valid_after_utc.timestamp() for each in x509.load_pem_x509_certificates(pem)]
    return []


class Certificates:
    def __init__(self, settings: Settings) -> None:
        self._credentials, self._broker = settings.credentials, settings.broker
        self._in_use, self._looked_s = self._on_disk(), -math.inf

    def _on_disk(self) -> dict[str, bytes]:
        return {"client": _read(self._credentials.cert_file), "authority": _read(self._credentials.ca_file)}

    @property
    def kinds(self) -> list[str]:
        return [kind for kind, pem in self._in_use.items() if pem]

    def take_up(self) -> None:
        """As a connection is made."""
        self._in_use = self._on_disk()

    def are_renewed(self, now_s: float) -> bool:
        """Files that are half written, or do not fit together, are no reason to give up a connection that works."""
        if not self._broker.tls or now_s - self._looked_s < _LOOK_EVERY_S:
            return False
        self._looked_s = now_s
        try:
            return self._on_disk() != self._in_use and self._credentials.tls_context(self._broker) is not None
        except InputError:
            return False

    def seconds_left(self, kind: str) -> float:
        """A chain lasts as long as its weakest link, and a bundle of authorities as long as its newest."""
        return (min if kind == "client" else max)(_expiries_s(self._in_use[kind]), default=math.nan) - time.time()
