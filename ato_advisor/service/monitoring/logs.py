"""Structured logs on standard error: readable on a terminal, JSON elsewhere."""

import contextlib
import logging
import sys
import time

import structlog

_SAME_TROUBLE_EVERY_S = 10.0


class _ForgivingLogger(structlog.WriteLogger):
    """A log that cannot be written, as on a full disk, must not stop the advice."""

    def msg(self, message: str) -> None:
        with contextlib.suppress(OSError):
            super().msg(message)

    debug = info = warning = error = msg


class _FromLibraries(logging.Handler):
    """asyncio and aiohttp would write a traceback for each connection that they cannot accept or make sense of."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._throttle = Throttle()

    def emit(self, record: logging.LogRecord) -> None:
        if (held_back := self._throttle.admit(record.name)) is not None:
            cause = repr(record.exc_info[1])[:300] if record.exc_info else None
            structlog.get_logger().warning(
                record.name, reason=record.getMessage()[:300], cause=cause, not_logged=held_back
            )


def configure_logs(level: str = "info") -> None:
    terminal = sys.stderr.isatty()
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            *([] if terminal else [structlog.processors.format_exc_info]),
            structlog.dev.ConsoleRenderer(repr_native_str=True) if terminal else structlog.processors.JSONRenderer(),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        logger_factory=lambda *_: _ForgivingLogger(sys.stderr),
    )
    logging.basicConfig(handlers=[_FromLibraries()], force=True)
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)  # what matters of the client's troubles is logged here


class Throttle:
    """Lets each kind of trouble into the log now and then, with a count of those held back."""

    def __init__(self) -> None:
        self._kinds: dict[str, tuple[float, int]] = {}

    def admit(self, kind: str) -> int | None:
        """How many were held back since the last line, or None if this one is."""
        now_s = time.monotonic()
        next_s, held = self._kinds.get(kind, (now_s, 0))
        if now_s < next_s:
            self._kinds[kind] = next_s, held + 1
            return None
        self._kinds[kind] = now_s + _SAME_TROUBLE_EVERY_S, 0
        return held
