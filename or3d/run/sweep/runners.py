"""Share the trials out, among this machine's cores or on a Dask cluster. Outcomes come as the trials end."""

import uuid
from asyncio import CancelledError
from collections.abc import Generator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress

from or3d.errors import InputError
from or3d.model.stage.journal import Journal
from or3d.run.sweep import trial
from or3d.run.sweep.trial import Outcomes
from or3d.run.sweep.work import Trial
from or3d.runtime.resources import cores

CONNECT_SECONDS = 20
Ended = Generator[tuple[str, Outcomes], None, None]


def locally(trials: Mapping[str, Trial], jobs: int, threads: int) -> Ended:
    token = uuid.uuid4().hex
    pool = ThreadPoolExecutor(jobs or max(cores() // threads, 1))
    try:
        names = {pool.submit(trial.run, token, each): name for name, each in trials.items()}
        for future in as_completed(names):
            yield names[future], future.result()
    finally:
        trial.stop(token)
        pool.shutdown(cancel_futures=True)


def on_dask(trials: Mapping[str, Trial], address: str, journal: Journal) -> Ended:
    """Dask itself gives the trials of a dead worker to another."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs the dask extra: run `pip install 'dask[distributed]'`") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers there ({error})") from None
    token = uuid.uuid4().hex
    with client:
        try:
            if trials and not client.nthreads():
                journal.info("waiting for the cluster's first worker")
            names = {
                client.submit(trial.run, token, each, key=f"{name}-{token}"): name for name, each in trials.items()
            }
            for future in distributed.as_completed(names, loop=client.loop):
                try:
                    outcomes = future.result()
                except (Exception, CancelledError) as error:
                    outcomes = trial.failure(
                        trials[names[future]], f"Dask could not run it: {type(error).__name__}: {error}"
                    )
                yield names[future], outcomes
        finally:
            if client.status == "running":
                with suppress(Exception):  # a worker's processes end with it in any case
                    client.run(trial.stop, token, on_error="ignore")
