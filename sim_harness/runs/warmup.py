"""On a first run the simulator's kernels and the advisor's are compiled beside the command's own work."""

from ato_advisor.kernels.compiling import compile_beside
from ato_advisor.loading.line import load_line
from ato_advisor.service import warmup
from sim_harness.plant.ato import drive
from sim_harness.runs.runner import Scenario, run_in_process


def compile_plant() -> None:
    run_in_process(Scenario(load_line("xian-two-trains")), None)


def start_compiling() -> None:
    warmup.start_compiling()
    compile_beside(compile_plant, drive)
