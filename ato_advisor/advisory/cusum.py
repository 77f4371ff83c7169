"""Page's cumulative sum test (CUSUM), by which the advisor notices anything that keeps going wrong."""

from ato_advisor.kernels.numeric import inner_kernel


@inner_kernel
def cusum(total: float, evidence: float, limit: float) -> float:
    """Evidence of the fault is positive, and evidence against it negative. The alarm is raised at `limit`."""
    return min(max(total + evidence, 0.0), limit)
