"""Draws which days are advised."""

from datetime import date, timedelta

import numpy as np

from ato_advisor.kernels.numeric import Flags


def draw_arms(days: int, seed: int, block_days: int = 1) -> Flags:
    """In each pair of blocks, one is drawn at random for each arm. Neighbouring days are alike, so this adds power."""
    first = np.random.default_rng(seed).random(days // (2 * block_days) + 1) < 0.5
    return np.repeat(np.column_stack([first, ~first]).ravel(), block_days)[:days]


def schedule_of(start: date, days: int, seed: int, block_days: int = 1) -> dict[date, bool]:
    return {start + timedelta(n): on for n, on in enumerate(draw_arms(days, seed, block_days).tolist())}
