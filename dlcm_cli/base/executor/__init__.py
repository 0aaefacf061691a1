"""Runs many independent tasks, such as fits: in this process, on this machine's cores, or on a Dask cluster."""

from dlcm_cli.base.executor.interface import Executor, SerialExecutor
from dlcm_cli.base.executor.local import LocalExecutor

__all__ = ["Executor", "LocalExecutor", "SerialExecutor", "choose_executor"]


def choose_executor(scheduler: str | None) -> Executor:
    if scheduler is None:
        return LocalExecutor()
    from dlcm_cli.base.executor.cluster import DaskExecutor

    return DaskExecutor(scheduler)
