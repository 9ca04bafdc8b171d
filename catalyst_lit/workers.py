"""Tasks that run on Ray if the user has asked for it, and else in this process."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from catalyst_lit.errors import CatalystError, import_extra, whole_number
from catalyst_lit.runtime import LOCAL_RAY, environment

RETRIES = 3


def connect(address: str | None, workers: int | None) -> tuple[Any, bool]:
    """Ray, and whether this call started it or joined it and so has to leave it again."""
    cpus = None if workers is None else whole_number("workers", workers, 1)
    with environment(LOCAL_RAY if address is None else {}):
        ray = import_extra("ray", "ray", "Working on shards")
        if ray.is_initialized():
            return ray, False
        settings: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
        if address is None:
            settings |= {
                "num_cpus": cpus,
                "include_dashboard": False,
                "_node_ip_address": "127.0.0.1",
            }
        try:
            ray.init(address or "local", **settings)
        except (ConnectionError, ValueError) as error:
            raise CatalystError(
                f"Cannot start or join Ray at {address or '127.0.0.1'}: {error}. Check the address."
            ) from error
    return ray, True


@contextlib.contextmanager
def plain_errors(ray: Any) -> Iterator[None]:
    """Inside the block, raise a worker's CatalystError as one, and the loss of a worker too."""
    try:
        yield
    except ray.exceptions.RayError as error:
        if isinstance(cause := getattr(error, "cause", None), CatalystError):
            raise type(cause)(str(cause)) from None
        if isinstance(error, ray.exceptions.RayTaskError):
            raise
        raise CatalystError(
            f"A Ray worker was lost {RETRIES + 1} times. Run again: finished shards are kept."
        ) from error


@dataclass(frozen=True)
class Workers:
    """A pool that uses Ray with the `address` of a cluster, with a `count` of local CPUs, or if it runs already."""

    address: str | None = None
    count: int | None = None

    def __post_init__(self) -> None:
        if self.count is not None:
            whole_number("workers", self.count, 1)

    @property
    def use_ray(self) -> bool:
        running = "ray" in sys.modules and getattr(sys.modules["ray"], "is_initialized", bool)()
        return running or (self.address, self.count) != (None, None)

    @contextlib.contextmanager
    def connected(self) -> Iterator[Any]:
        """Ray, or None."""
        ray, owned = connect(self.address, self.count) if self.use_ray else (None, False)
        try:
            yield ray
        finally:
            if ray and owned:
                ray.shutdown()

    def results(
        self, task: Callable[[Any, Any], Any], shared: Any, jobs: Sequence[Any]
    ) -> Iterator[tuple[Any, Any]]:
        """Yield each job with `task(shared, job)`, as they finish. A task whose worker dies runs again."""
        if not jobs:
            return
        with self.connected() as ray:
            if ray is None:
                yield from ((job, task(shared, job)) for job in jobs)
                return
            remote, held = ray.remote(max_retries=RETRIES)(task), ray.put(shared)
            pending = {remote.remote(held, job): job for job in jobs}
            try:
                with plain_errors(ray):
                    while pending:
                        done = ray.wait(list(pending))[0][0]
                        yield pending.pop(done), ray.get(done)
            finally:
                for left in pending:
                    ray.cancel(left)
