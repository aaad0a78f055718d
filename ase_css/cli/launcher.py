"""Whether the command was started by mpiexec or srun. Only then is mpi4py imported."""

import os
import warnings

from ..runtime.errors import CalculatorSetupError
from ..runtime.ranks import Ranks


def launched_ranks() -> Ranks:
    names = ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE"]
    # Slurm counts the tasks of a shell or a task farm too. Only with a process manager can they be MPI ranks.
    if "PMIX_RANK" in os.environ or "PMI_RANK" in os.environ:
        names.append("SLURM_STEP_NUM_TASKS")
    size = next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), 1)
    if size == 1:
        if os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1":
            warnings.warn("This Slurm task runs alone. To join the tasks by MPI, use srun --mpi=pmi2.", stacklevel=2)
        return Ranks()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise CalculatorSetupError(
            f"Running on {size} ranks needs mpi4py and an MPI library: pip install mpi4py"
        ) from None
    if MPI.COMM_WORLD.Get_size() != size:
        raise CalculatorSetupError(
            f"{size} processes were started, but they cannot see each other. Use the launcher of the MPI library that "
            "mpi4py loads, or srun --mpi=pmi2."
        )
    return Ranks(MPI.COMM_WORLD)
