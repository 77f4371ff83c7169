"""A Kalman filter of a train's distance and speed, with a standstill mode and an innovation gate.

    d' = d + v dt,  v' = v,  with white noise in the acceleration; both d and v are measured.

The noise of each measurement is estimated from the reports, so clean ones pass through almost unchanged. A position
outside the gate contradicts the speed. The position is then believed, and a CUSUM of such reports ends the trust.
"""

from typing import Any

import numpy as np

from ato_advisor.advisory.cusum import cusum
from ato_advisor.advisory.estimate.record import CONTRADICTED, JUMPED, TOO_NOISY, TRUSTED
from ato_advisor.kernels.numeric import inner_kernel

Record = Any  # a row of the fleet's array

AT_REST_MPS = 0.05
_ACCELERATION_M2PS3 = 1.0  # the spectral density of the process noise: a metro train's rates are about 1 m/s²
_LEAST_VARIANCE = 1e-4  # reports are rounded
_GATE_SIGMAS, _GATE_SHARE = 4.0, 0.2  # the share of the distance run allows for wheel slip and for balise corrections
_SUSPECT_S, _CONTRADICTED_S, _MOST_A_REPORT_S = 2.0, 5.0, 3.0  # of reports outside the gate
_NOISE_MEMORY, _NOISE_WITHIN_S = 40.0, 6.0
# Past the first pair, a run solved from one report is no better than the one that the train has. Past the second, not
# even its stops can be told.
_NOISY_MPS, _NOISY_M, _NOISIEST_MPS, _NOISIEST_M = 0.12, 1.5, 1.0, 10.0
QUIET_AFTER_S = 180.0
FIRST_PROBATION_S, _LONGEST_PROBATION_S = 20.0, 600.0  # each relapse trebles it
_CREEPING_MPS = 0.3  # a steady reading up to this may come from a train at rest
_STARTING_MPS, _STARTED_M = 0.15, 0.04
_MOVED_M, _STILL_S = 0.3, 2.0
_ROLLED_M, _SHIFTED_M = 2.0, 40.0  # at rest: a correction of the position, and one that is too large to believe
_REST_MEAN_OF = 10.0


@inner_kernel
def distrust(train: Record, cause: int) -> None:
    if train["doubt"] == TRUSTED:
        relapsed = train["time_s"] - train["doubted_s"] < train["probation_s"] + _LONGEST_PROBATION_S
        train["probation_s"] = min(3 * train["probation_s"], _LONGEST_PROBATION_S) if relapsed else FIRST_PROBATION_S
    train["doubt"], train["doubted_s"] = cause, train["time_s"]


@inner_kernel
def _white_noise(sigma: float, swing: float, first_step: float, count: float) -> float:
    """From the product of neighbouring residuals: white noise makes them alternate in sign; real change does not."""
    variance = sigma * sigma
    clipped = min(max(swing, 0.0), 6 * variance + first_step * first_step)  # so that one outlier is not taken for noise
    return float(np.sqrt(variance + (clipped - variance) / count))


@inner_kernel
def _measure_noise(train: Record, gone_m: float, speed_mps: float) -> None:
    step_s, change_mps = train["step_s"], speed_mps - train["reported_mps"]
    if step_s <= _NOISE_WITHIN_S:
        count = train["noise_count"] = min(train["noise_count"] + 1, _NOISE_MEMORY)
        residual_m = gone_m - (0.0 if train["standing"] else step_s * (speed_mps - 0.5 * change_mps))
        train["noise_m"] = _white_noise(train["noise_m"], -residual_m * train["residual_m"], 0.5, count)
        train["residual_m"] = residual_m
        if not (train["standing"] or np.isnan(train["slope_mps2"])):
            residual_mps = change_mps - train["slope_mps2"] * step_s
            swing = -residual_mps * train["residual_mps"] / 4
            train["noise_mps"], train["residual_mps"] = (
                _white_noise(train["noise_mps"], swing, 0.1, count),
                residual_mps,
            )
    train["slope_mps2"] = change_mps / step_s


@inner_kernel
def _filter(train: Record, gone_m: float) -> bool:
    """Predicts, then updates by the speed and by the position. Says whether the position was inside the gate."""
    dt, q, dv, vv = train["step_s"], _ACCELERATION_M2PS3, train["covariance_m2ps"], train["variance_m2ps2"]
    dd = train["variance_m2"] + dt * (2 * dv + dt * vv) + q * dt**3 / 3
    dv, vv = dv + dt * vv + q * dt**2 / 2, vv + q * dt
    noise_dd, noise_vv = train["noise_m"] ** 2 + _LEAST_VARIANCE, train["noise_mps"] ** 2 + _LEAST_VARIANCE

    innovation_mps, spread = train["reported_mps"] - train["filtered_mps"], vv + noise_vv
    run_m = train["filtered_mps"] * dt + dv / spread * innovation_mps
    distance_m, speed_mps = train["filtered_m"] + run_m, train["filtered_mps"] + vv / spread * innovation_mps
    dd, dv, vv = dd - dv * dv / spread, dv * noise_vv / spread, vv * noise_vv / spread

    innovation_m, spread = train["reported_m"] - distance_m, dd + noise_dd
    inside: bool = abs(innovation_m) <= _GATE_SIGMAS * np.sqrt(spread) + _GATE_SHARE * max(gone_m, run_m)
    if inside:
        distance_m, speed_mps = distance_m + dd / spread * innovation_m, speed_mps + dv / spread * innovation_m
        dd, dv, vv = dd * noise_dd / spread, dv * noise_dd / spread, vv - dv * dv / spread
    else:
        distance_m, dd, dv = train["reported_m"], noise_dd, 0.0
    train["filtered_m"], train["filtered_mps"] = distance_m, speed_mps
    train["variance_m2"], train["covariance_m2ps"], train["variance_m2ps2"] = dd, dv, vv
    return inside


@inner_kernel
def _judge(train: Record, inside: bool, gone_m: float) -> None:
    time_s, step_s, noise_m, noise_mps = train["time_s"], train["step_s"], train["noise_m"], train["noise_mps"]
    evidence_s = min(step_s, _MOST_A_REPORT_S) * (-0.5 if inside else 1.0)
    train["contradicted_s"] = cusum(train["contradicted_s"], evidence_s, _CONTRADICTED_S)
    train["suspect"] = train["contradicted_s"] >= _SUSPECT_S
    if noise_mps > _NOISY_MPS or noise_m > _NOISY_M:
        train["noisy_s"] = time_s
    train["noisy"] = time_s - train["noisy_s"] < QUIET_AFTER_S
    if train["contradicted_s"] >= _CONTRADICTED_S:
        distrust(train, CONTRADICTED)
    elif noise_mps > _NOISIEST_MPS or noise_m > _NOISIEST_M:
        distrust(train, TOO_NOISY)
    elif train["standing"] and not inside and abs(gone_m) > _SHIFTED_M + 4 * noise_m + step_s**2 / 3:
        distrust(train, JUMPED)
    elif inside and time_s - train["doubted_s"] >= train["probation_s"]:
        train["doubt"] = TRUSTED


@inner_kernel
def _stands(train: Record, inside: bool, gone_m: float) -> bool:
    """A change of position confirms that a train has moved, and its absence the contrary, whatever its speed reads."""
    step_s, speed_mps, noise_m, noise_mps = train["step_s"], train["reported_mps"], train["noise_m"], train["noise_mps"]
    moved_m = _MOVED_M + 4 * noise_m
    if train["standing"]:
        train["rolls"] = train["rolls"] + 1 if gone_m > min(_ROLLED_M, step_s) + moved_m else 0.0
        moved = train["reported_m"] - train["distance_m"] > _STARTED_M + 4 * noise_m
        return bool(train["rolls"] < 2 and not (moved and speed_mps > _STARTING_MPS + 2 * noise_mps))
    if abs(train["reported_m"] - train["still_m"]) > moved_m:
        train["still_s"], train["still_m"] = train["time_s"], train["reported_m"]
    elif train["time_s"] - train["still_s"] >= _STILL_S + 4 * noise_m:
        return True
    if abs(gone_m) < 0.02 * step_s + 2 * noise_m:
        return bool(speed_mps <= _CREEPING_MPS + noise_mps)
    return bool(speed_mps <= AT_REST_MPS + noise_mps and inside and not train["suspect"])


@inner_kernel
def read(train: Record, time_s: float, gone_m: float, speed_mps: float) -> None:
    """Takes in a report that follows from the last, and puts the train `gone_m` further on."""
    train["step_s"], train["time_s"] = max(time_s - train["time_s"], 1e-3), time_s
    _measure_noise(train, gone_m, speed_mps)
    train["before_mps"], train["reported_mps"] = train["speed_mps"], speed_mps
    train["reported_m"] += gone_m
    inside = _filter(train, gone_m)
    _judge(train, inside, gone_m)
    if _stands(train, inside, gone_m) != train["standing"]:
        train["standing"], train["since_s"], train["rests"], train["rolls"] = not train["standing"], time_s, 0.0, 0.0
        train["still_s"], train["still_m"] = time_s, train["reported_m"]
    if train["standing"]:  # with no process noise, the filter is a running mean
        off_m = train["reported_m"] - train["distance_m"]
        corrected = abs(off_m) > _ROLLED_M + _MOVED_M + 4 * train["noise_m"]
        train["rests"] = 1.0 if corrected else min(train["rests"] + 1, _REST_MEAN_OF)
        train["distance_m"], train["speed_mps"] = train["distance_m"] + off_m / train["rests"], 0.0
    else:
        believed = train["doubt"] != CONTRADICTED and speed_mps > AT_REST_MPS
        train["distance_m"] = train["filtered_m"]
        train["speed_mps"] = max(train["filtered_mps"] if believed else gone_m / train["step_s"], AT_REST_MPS)
