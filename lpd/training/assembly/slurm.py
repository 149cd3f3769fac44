"""What SLURM means for a run: who starts the ranks, and how a job comes back."""

import os
import shutil
import subprocess
from typing import Any

from lightning_fabric.plugins.environments import LightningEnvironment, SLURMEnvironment

from lpd.common.errors import LpdError


class _Srun(SLURMEnvironment):
    @staticmethod
    def _validate_srun_variables() -> None:
        """Lightning insists on --ntasks-per-node. The count of tasks is checked instead."""


def environments(devices: Any, nodes: int) -> list[Any]:
    """Plugins for the Trainer. Lightning takes any job for srun's, and then starts no ranks."""
    if not SLURMEnvironment.detect():
        return []
    tasks = int(os.environ["SLURM_NTASKS"])
    in_batch_script = "SLURMD_NODENAME" in os.environ and "SLURM_STEP_ID" not in os.environ
    if tasks == 1 or in_batch_script:
        if nodes > 1:
            raise LpdError(f"trainer.num_nodes={nodes} needs srun, with one task for each device.")
        return [LightningEnvironment()]
    count = len(devices) if isinstance(devices, list) else devices
    if isinstance(count, int) and count > 0 and count * nodes != tasks:
        raise LpdError(
            f"SLURM starts {tasks} tasks, but trainer.devices={count} on {nodes} node(s) needs "
            f"{count * nodes}. Make them agree, or use --ntasks=1, and lpd starts the ranks itself."
        )
    return [_Srun(auto_requeue=False)]  # lpd saves its own checkpoint, and then requeues.


def was_requeued() -> bool:
    return os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def requeue() -> None:
    job = os.environ.get("SLURM_JOB_ID", "")
    if job.isdecimal() and shutil.which("scontrol"):
        subprocess.run(["scontrol", "requeue", job], check=False)
