"""A mixed-integer linear programme, built row by row and solved by HiGHS."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import highspy
import numpy as np

from ato_advisor.kernels.numeric import Floats
from ato_advisor.runtime.errors import RunError


class MilpSolution(NamedTuple):
    values: Floats
    cost: float
    bound: float  # no solution costs less

    @property
    def proven(self) -> bool:
        return self.cost - self.bound <= 1e-3 * max(abs(self.cost), 1.0)


class Programme:
    """A programme to be minimised.

    The variables' `start` values must be feasible, so that there is always an answer.
    """

    def __init__(self) -> None:
        self._columns: list[tuple[float, float, bool, float]] = []
        self._rows: list[tuple[float, float]] = []
        self._first, self._index, self._factor = [0], list[int](), list[float]()
        self.costs: list[float] = []

    def variable(self, low: float, high: float, start: float, cost: float = 0.0, whole: bool = False) -> int:
        self._columns.append((low, high, whole, start))
        self.costs.append(cost)
        return len(self.costs) - 1

    def require(self, terms: Iterable[tuple[int, float]], low: float = -math.inf, high: float = math.inf) -> None:
        """Bounds a sum of variables, each with its factor. No variable may come twice."""
        for variable, factor in terms:
            self._index.append(variable)
            self._factor.append(factor)
        self._first.append(len(self._index))
        self._rows.append((low, high))

    def solve(self, most_nodes: int, seed: int) -> MilpSolution:
        """Solves the programme. The search is limited by nodes and not by the clock, so that it repeats exactly."""
        low, high, whole, start = np.array(self._columns, dtype=np.float64).T.copy()
        model = highspy.HighsLp()
        model.num_col_, model.num_row_ = len(self._columns), len(self._rows)
        model.col_cost_, model.col_lower_, model.col_upper_ = np.array(self.costs), low, high
        model.row_lower_, model.row_upper_ = np.array(self._rows, dtype=np.float64).reshape(-1, 2).T.copy()
        model.integrality_ = [highspy.HighsVarType(int(flag)) for flag in whole]
        matrix = model.a_matrix_
        matrix.format_ = highspy.MatrixFormat.kRowwise
        matrix.start_, matrix.index_, matrix.value_ = self._first, self._index, self._factor
        solver, first = highspy.Highs(), highspy.HighsSolution()  # type: ignore[no-untyped-call]
        for option, value in (
            ("output_flag", False),
            ("threads", 1),
            ("random_seed", seed % 2**31),
            ("mip_max_nodes", most_nodes),
            ("mip_rel_gap", 1e-6),
        ):
            solver.setOptionValue(option, value)
        solver.passModel(model)
        first.col_value = start.tolist()
        solver.setSolution(first)
        solver.run()
        info = solver.getInfo()
        if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            raise RunError(f"HiGHS found no solution: {solver.modelStatusToString(solver.getModelStatus())}")
        return MilpSolution(
            np.array(solver.getSolution().col_value), info.objective_function_value, info.mip_dual_bound
        )
