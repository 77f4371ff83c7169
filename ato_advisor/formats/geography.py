"""Coordinates as metres on a local plane, and positions along a path."""

import numpy as np

from ato_advisor.kernels.numeric import Floats

_EARTH_M = 6_371_000.0


def on_plane(lat_lon: Floats, origin: Floats) -> Floats:
    """Returns rows of east and north in metres, accurate to a few parts in a thousand over a metro's extent."""
    north, east = np.radians(lat_lon[..., 0] - origin[0]), np.radians((lat_lon[..., 1] - origin[1] + 180) % 360 - 180)
    return np.asarray(_EARTH_M * np.stack([east * np.cos(np.radians(origin[0])), north], axis=-1))


def project(points: Floats, path: Floats, along_m: Floats, beyond_m: float = 0.0) -> tuple[Floats, Floats]:
    """Returns the position of each point's nearest place on a path, and its distance from it.

    The path's corners are at the positions `along_m`.
    """
    steps = np.diff(path, axis=0)
    lengths = np.maximum(np.hypot(*steps.T), 1e-9)
    low, high = np.zeros(len(steps)), np.ones(len(steps))
    low[0], high[-1] = -beyond_m / lengths[0], 1 + beyond_m / lengths[-1]
    offsets = points[:, None] - path[:-1]
    shares = np.clip((offsets * steps).sum(axis=2) / lengths**2, low, high)
    off_m = np.linalg.norm(offsets - shares[..., None] * steps, axis=2)
    nearest, rows = off_m.argmin(axis=1), np.arange(len(points))
    return along_m[nearest] + shares[rows, nearest] * np.diff(along_m)[nearest], off_m[rows, nearest]
