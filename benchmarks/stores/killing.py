"""Kill a collection's writer and its refits at random moments, and count what is lost."""

from __future__ import annotations

import itertools
import random
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit import Collection

IDS, FIRST_ROWS, WIDTH, BATCH = 3000, 2000, 24, 20
LONGEST = 0.4  # seconds until a kill: about two refits


def write_number(number: int) -> tuple[list[int], np.ndarray | None]:
    """Its ids, and their vectors unless it removes them. Any process can work that out."""
    chance = np.random.default_rng(number)
    ids = chance.choice(IDS, BATCH if number else FIRST_ROWS, replace=False).tolist()
    return ids, None if number % 4 == 3 else chance.normal(size=(len(ids), WIDTH)).astype("f")


def _write(rows: Collection, number: int) -> None:
    ids, vectors = write_number(number)
    if vectors is None:
        rows.remove(ids)
    else:
        rows.upsert(vectors, ids, [{"write": number}] * len(ids))


def _after(expected: dict[int, Any], number: int) -> dict[int, Any]:
    ids, vectors = write_number(number)
    kept = {row_id: row for row_id, row in expected.items() if row_id not in ids}
    new = () if vectors is None else ((v.tobytes(), {"write": number}) for v in vectors)
    return kept | dict(zip(ids, new, strict=False))


def _is_searchable(rows: Collection, expected: dict[int, Any]) -> bool:
    """The latest rows, and some others, are found by their vectors and by their payloads."""
    for row_id in [*list(expected)[-BATCH:], *list(expected)[::100]]:
        vector, payload = np.frombuffer(expected[row_id][0], "f"), expected[row_id][1]
        if rows.search(vector, 50)[0].id != row_id or row_id not in rows.find(payload):
            return False
    return len(rows) == rows.info(verify=True)["count"] == len(expected)


def kill_collection(folder: Path, kills: int, seed: int) -> tuple[int, int, int]:
    """Returns how many kills left anything but all returned writes and perhaps one whole further
    one; how many writes returned; and how many refits ended."""
    chance, failures, done, refits = random.Random(seed), 0, 1, 0
    with Collection(folder, background=False) as rows:
        _write(rows, 0)
    expected = _after({}, 0)
    for _ in range(kills):
        commands = (
            [sys.executable, "-u", __file__, str(folder), job] for job in (str(done), "refit")
        )
        processes = [subprocess.Popen(c, stdout=subprocess.PIPE, text=True) for c in commands]
        lines = [process.stdout.readline() for process in processes if process.stdout]
        for at in chance.sample(range(2), 2):
            time.sleep(chance.uniform(0, LONGEST / 2))
            failures += processes[at].poll() is not None
            processes[at].kill()
        for at, process in enumerate(processes):
            with process:
                lines[at] += process.stdout.read() if process.stdout else ""
        for _ in range(lines[0].count("\n")):
            expected, done = _after(expected, done), done + 1
        refits += lines[1].count("\n")
        with Collection(folder, background=False) as rows:
            found = {r.id: (r.vector.tobytes(), r.payload) for r in rows.get(range(IDS)) if r}
            if found != expected:  # the write that was running may have reached the disk
                expected, done = _after(expected, done), done + 1
            failures += found != expected or not _is_searchable(rows, expected)
    return failures, done, refits


def _work(folder: str, job: str) -> None:
    """A line says that one more write, or refit, has returned. Another recall needs another model."""
    rows = Collection(folder, background=False)
    for number in itertools.count(0 if job == "refit" else int(job)):
        if job == "refit":
            rows.optimize(recall=0.96 if rows.info()["recall"] == 0.95 else 0.95)
            rows.optimize()
        else:
            _write(rows, number)
        print(number)


if __name__ == "__main__":
    _work(*sys.argv[1:])
