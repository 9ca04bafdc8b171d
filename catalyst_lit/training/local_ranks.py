"""Ranks on this machine: starting them, and ending the run with its cause if one of them dies."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from multiprocessing.connection import wait
from typing import Any

import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities import rank_zero_only

from catalyst_lit.errors import CatalystError, Stopped
from catalyst_lit.runtime import environment, get_threads

Follow = Callable[[bytes, "LocalRanks"], None]  # trains a packed job as a further rank
READY = ""  # a rank sends this before it connects, and later any cause of its end
END_SECONDS = 2.0  # that a rank may take to end, after rank 0 has lost its connection
# Gloo tells rank 0 of a death at its next step. NCCL does not, and no signal gets through its wait.
STUCK_SECONDS = 300.0


class LocalRanks(LightningEnvironment):
    """Ranks on this machine that we have started.

    Lightning would start them by running the whole command again, which fights a Hydra multirun.
    """

    def __init__(
        self, rank: int = 0, port: int = 0, meet: Callable[[], None] | None = None
    ) -> None:
        super().__init__()
        self._rank, self._main_port, self._meet = rank, port, meet

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        """Lightning asks for it just before it connects, which waits for the dead too. So ranks meet here."""
        meet, self._meet = self._meet, None
        if meet:
            meet()
        return "127.0.0.1"

    def local_rank(self) -> int:
        return self._rank

    def node_rank(self) -> int:
        return 0


def _further_rank(follow: Follow, pipe: Any, rank: int, port: int, threads: int) -> None:
    """It follows rank 0 everywhere, also into a kill."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def end_with_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    rank_zero_only.rank = rank  # type: ignore[attr-defined]
    os.environ["OMP_NUM_THREADS"] = str(threads)
    torch.set_num_threads(threads)
    try:
        follow(pipe.recv_bytes(), LocalRanks(rank, port, lambda: pipe.send(READY)))
    except Stopped:
        pass  # all ranks stop together
    except BaseException as error:
        pipe.send(f"{type(error).__name__}: {error}"[:1000])
        if not isinstance(error, CatalystError):
            raise
        sys.exit(2)


class _Rank:
    def __init__(self, follow: Follow, number: int, port: int, threads: int) -> None:
        spawn = multiprocessing.get_context("spawn")  # a forked one would have one thread
        self.number, (self.pipe, theirs) = number, spawn.Pipe()
        self.process = spawn.Process(
            target=_further_rank, args=(follow, theirs, number, port, threads)
        )
        with theirs:
            self.process.start()

    def error(self, said: str = "") -> CatalystError:
        """Of a rank that has ended, or is about to."""
        self.process.join(END_SECONDS)
        with contextlib.suppress(OSError, EOFError):
            while not said and self.pipe.poll():
                said = self.pipe.recv()
        if said:
            cause = f"failed with {said.rstrip('.')}"
        elif (code := self.process.exitcode or 0) < 0:
            cause = f"was ended by {signal.Signals(-code).name}"
            cause += ", as happens when memory runs out" * (-code == getattr(signal, "SIGKILL", 0))
        else:
            cause = (
                f"exited with code {code}. If a script starts the training, it needs "
                '`if __name__ == "__main__":`'
            )
        return CatalystError(
            f"Rank {self.number} {cause}. Any checkpoint is kept. Mend that, or use trainer.devices=1."
        )


def _meet(ranks: list[_Rank], packed: bytes) -> None:
    """Give each its job, and wait until it is ready."""
    for step in (lambda pipe: pipe.send_bytes(packed), lambda pipe: pipe.recv()):
        for rank in ranks:
            try:
                said = step(rank.pipe)
            except (OSError, EOFError):
                raise rank.error() from None
            if said:
                raise rank.error(said)


def _failed(ranks: list[_Rank]) -> _Rank | None:
    """The first to end with an error, within END_SECONDS."""
    ended = wait([rank.process.sentinel for rank in ranks], END_SECONDS)
    for rank in (rank for rank in ranks if rank.process.sentinel in ended):
        rank.process.join(END_SECONDS)
        if rank.process.exitcode:
            return rank
    return None


def _end_if_stuck(ranks: list[_Rank], done: threading.Event) -> None:
    while not done.wait(1):
        dead = next((rank for rank in ranks if rank.process.exitcode), None)
        if dead and not done.wait(STUCK_SECONDS):
            print(f"Error: {dead.error()}", file=sys.stderr, flush=True)
            for rank in ranks:
                rank.process.kill()
            os._exit(2)


@contextlib.contextmanager
def started_here(follow: Follow, packed: bytes, count: int) -> Iterator[LocalRanks]:
    """Rank 0's place among `count` ranks."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    own_threads, threads = torch.get_num_threads(), max(1, get_threads() // count)
    # All ranks are on this machine, whatever its host name resolves to.
    loopback = [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]
    ranks, done = list[_Rank](), threading.Event()
    try:
        with environment({"GLOO_SOCKET_IFNAME": loopback[0]} if loopback else {}):
            ranks.extend(_Rank(follow, number, port, threads) for number in range(1, count))
            threading.Thread(target=_end_if_stuck, args=(ranks, done), daemon=True).start()
            torch.set_num_threads(threads)
            yield LocalRanks(0, port, lambda: _meet(ranks, packed))
    except RuntimeError as error:  # as torch reports a lost connection
        if dead := _failed(ranks):
            raise dead.error() from error
        raise
    finally:
        done.set()
        for rank in ranks:
            rank.process.kill()  # they write nothing
            rank.process.join()
            rank.pipe.close()
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        torch.set_num_threads(own_threads)
