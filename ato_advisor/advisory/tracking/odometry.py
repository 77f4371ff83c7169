"""Turns a train's raw positions and speeds into ones that can be used, and says how far they can be trusted.

Displacement is the witness. A train has moved when its position has, whatever its speed says; and a speed that its
displacement keeps contradicting is replaced. Noise is measured, not assumed, so clean reports pass through unchanged.
"""

import math

AT_REST_MPS = 0.05
_CREEPING_MPS = 0.3  # a steady reading up to this may come from a train at rest
_STARTING_MPS, _STARTED_M = 0.15, 0.04
_MOVED_M = 0.3
_ROLLED_M = 2.0  # in each of two reports, with a speed that says nothing
_SHIFTED_M, _SHIFTED_MPS = 40.0, 2.0  # a train at rest whose position is corrected by more is not where it seems
_STILL_S = 2.0  # without displacement, whatever the speed says
_REST_MEAN_OF = 10
_SUDDEN_STOP_MPS = 8.0  # a fall to zero by more than this, beyond what brakes can do, is the sensor's
_HARDEST_MPS2 = 1.5
_CHECK_S, _CHECK_SHARE, _CHECK_M = 3.0, 0.2, 2.0  # speed against displacement: over how long, and the slack
# Past the first pair, a run solved from one report is no better than the one that the train has; past the second,
# not even its stops can be told.
_NOISY_MPS, _NOISY_M, _NOISIEST_MPS, _NOISIEST_M = 0.12, 1.5, 1.0, 10.0
_QUIET_AFTER_S = 180.0
_NOISE_MEMORY = 40
_TRUSTED_AFTER_S, _LONGEST_DOUBT_S = 20.0, 600.0  # of sound reports; each relapse within the second trebles the first


class Jitter:
    """The white noise in a series, from neighbouring differences: noise makes them swing, and real change does not."""

    def __init__(self, swing_per_variance: float, first_step: float) -> None:
        self._scale, self._least = swing_per_variance, first_step**2
        self._variance = self._last = 0.0
        self._count = 3

    def add(self, difference: float) -> float:
        """Returns the noise's standard deviation."""
        swing, self._last = -difference * self._last / self._scale, difference
        self._count += self._count < _NOISE_MEMORY
        most = 6 * self._variance + self._least  # so that one outlier does not pass for noise
        self._variance += ((min(swing, most) if swing > 0 else 0.0) - self._variance) / self._count
        return math.sqrt(self._variance)


class Odometer:
    def __init__(self, time_s: float, distance_m: float, speed_mps: float, standing: bool) -> None:
        self._speed_jitter, self._position_jitter = Jitter(4.0, 0.1), Jitter(1.0, 0.5)
        self.noise_mps = self.noise_m = 0.0
        self.noisy = False
        self.doubt = ""  # why the reports are not trusted
        self._doubted_s = self._noisy_s = -math.inf
        self._probation_s = _TRUSTED_AFTER_S
        self.restart(time_s, distance_m, speed_mps, standing)

    def restart(self, time_s: float, distance_m: float, speed_mps: float, standing: bool) -> None:
        """From a position that does not follow from the last. What is known of the sensors stays."""
        self.time_s, self.distance_m, self.speed_mps = time_s, distance_m, 0.0 if standing else speed_mps
        self.standing, self.since_s = standing, time_s  # since it came to rest, or moved off
        self.noisy = time_s - self._noisy_s < _QUIET_AFTER_S
        self.step_s, self.before_mps = 0.0, self.speed_mps  # of the report before
        self.raw_m, self._raw_mps, self._slope = distance_m, speed_mps, math.nan
        self._rests, self._rolls, self._still = 1, 0, (time_s, distance_m)
        self._check = [0.0, 0.0, 0.0, 0.0]  # time, displacement, distance by speed, and what braking could explain
        self._contradictions, self.suspect = 0, False  # not yet in doubt, but the last check failed

    def shift(self, by_m: float) -> None:
        """From now on, distances are measured from elsewhere."""
        self.distance_m, self.raw_m = self.distance_m + by_m, self.raw_m + by_m
        self._still = self._still[0], self._still[1] + by_m

    def distrust(self, cause: str) -> None:
        if not self.doubt:
            relapsed = self.time_s - self._doubted_s < self._probation_s + _LONGEST_DOUBT_S
            self._probation_s = min(3 * self._probation_s, _LONGEST_DOUBT_S) if relapsed else _TRUSTED_AFTER_S
        self.doubt, self._doubted_s = cause, self.time_s

    def read(self, time_s: float, distance_m: float, speed_mps: float) -> None:
        step_s, gone_m = max(time_s - self.time_s, 1e-3), distance_m - self.raw_m
        self.time_s, self.step_s, self.before_mps = time_s, step_s, self.speed_mps
        self._judge(step_s, gone_m, speed_mps)
        self.raw_m, self._raw_mps = distance_m, speed_mps
        slack_m = _MOVED_M + 4 * self.noise_m
        if (
            self.standing
            and speed_mps < _SHIFTED_MPS
            and abs(gone_m) > _SHIFTED_M + slack_m + step_s**2 * _HARDEST_MPS2 / 4
        ):
            self.distrust("its position has jumped")
        standing = self._stays(gone_m, slack_m) if self.standing else self._stops(gone_m, slack_m)
        if standing != self.standing:
            self.standing, self.since_s, self._rests, self._rolls = standing, time_s, 0, 0
            self._still = time_s, distance_m
        if standing:
            corrected = abs(distance_m - self.distance_m) > _ROLLED_M + slack_m
            self._rests = 1 if corrected else min(self._rests + 1, _REST_MEAN_OF)
            self.distance_m, self.speed_mps = self.distance_m + (distance_m - self.distance_m) / self._rests, 0.0
        else:
            by_speed = self._contradictions < 2 and speed_mps > AT_REST_MPS
            self.distance_m, self.speed_mps = distance_m, speed_mps if by_speed else max(gone_m / step_s, AT_REST_MPS)

    def _stays(self, gone_m: float, slack_m: float) -> bool:
        self._rolls = self._rolls + 1 if gone_m > min(_ROLLED_M, self.step_s) + slack_m else 0
        started = self._raw_mps > _STARTING_MPS + 2 * self.noise_mps
        return self._rolls < 2 and not (started and self.raw_m - self.distance_m > _STARTED_M + 4 * self.noise_m)

    def _stops(self, gone_m: float, slack_m: float) -> bool:
        if abs(self.raw_m - self._still[1]) > slack_m:
            self._still = self.time_s, self.raw_m
        elif self.time_s - self._still[0] >= _STILL_S + 4 * self.noise_m:
            return True
        if (
            self._raw_mps > _CREEPING_MPS + self.noise_mps
            or self.before_mps > _SUDDEN_STOP_MPS + _HARDEST_MPS2 * self.step_s
        ):
            return False
        still = abs(gone_m) < 0.02 * self.step_s + 2 * self.noise_m
        return still or (self._raw_mps <= AT_REST_MPS + self.noise_mps and not self.suspect)

    def _judge(self, step_s: float, gone_m: float, speed_mps: float) -> None:
        by_speed_m = step_s * (speed_mps + self._raw_mps) / 2
        slope = (speed_mps - self._raw_mps) / step_s
        if step_s <= 2 * _CHECK_S:
            self.noise_m = self._position_jitter.add(gone_m - by_speed_m * (not self.standing))
            if not (self.standing or math.isnan(self._slope)):
                self.noise_mps = self._speed_jitter.add((slope - self._slope) * step_s)
        self._slope, check = slope, self._check
        check[0], check[1], check[2] = check[0] + step_s, check[1] + gone_m, check[2] + by_speed_m
        check[3] += 0.25 * _HARDEST_MPS2 * step_s**2
        if check[0] < _CHECK_S:
            return
        took_s, gone_m, by_speed_m, unseen_m = check
        noise_m = 4 * self.noise_m + 3 * self.noise_mps * took_s
        agrees = abs(gone_m - by_speed_m) <= _CHECK_SHARE * max(gone_m, by_speed_m) + _CHECK_M + noise_m + unseen_m
        self._check, self._contradictions = [0.0, 0.0, 0.0, 0.0], 0 if agrees else self._contradictions + 1
        if self.noise_mps > _NOISY_MPS or self.noise_m > _NOISY_M:
            self._noisy_s = self.time_s
        self.noisy, self.suspect = self.time_s - self._noisy_s < _QUIET_AFTER_S, not agrees
        if self._contradictions >= 2:
            self.distrust("its speed does not agree with how far it moves")
        elif self.noise_mps > _NOISIEST_MPS or self.noise_m > _NOISIEST_M:
            self.distrust("its speed or position is too noisy")
        elif agrees and self.time_s - self._doubted_s >= self._probation_s:
            self.doubt = ""
