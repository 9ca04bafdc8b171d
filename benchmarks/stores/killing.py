"""Kill a collection's writer, its refits and its backups at random moments, and count what is lost."""

from __future__ import annotations

import itertools
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit import Collection

IDS, FIRST_ROWS, WIDTH, BATCH = 3000, 2000, 24, 20
SLOTS = 500  # rows share one by their ids, so an update changes about a hundred
LONGEST = 0.4  # seconds until a kill: about two refits


def write_number(number: int) -> tuple[list[int], np.ndarray | None]:
    """Its ids, and their vectors unless it removes or updates rows. Any process can work that out."""
    chance = np.random.default_rng(number)
    ids = chance.choice(IDS, BATCH if number else FIRST_ROWS, replace=False).tolist()
    return ids, None if number % 2 else chance.normal(size=(len(ids), WIDTH)).astype("f")


def _fields(number: int) -> dict[str, Any]:
    return {"write": number, "text": f"w{number}"}


def _write(rows: Collection, number: int) -> None:
    """Every fourth write removes rows, and every fourth updates all those of some ids' slots."""
    ids, vectors = write_number(number)
    if vectors is not None:
        rows.upsert(vectors, ids, [_fields(number) | {"slot": n % SLOTS} for n in ids])
    elif number % 4 == 1:
        rows.update(where={"slot": {"$in": [n % SLOTS for n in ids]}}, payload=_fields(number))
    else:
        rows.remove(ids)


def _after(expected: dict[int, Any], number: int) -> dict[int, Any]:
    ids, vectors = write_number(number)
    if number % 4 == 1:
        slots = {n % SLOTS for n in ids}
        new = {
            n: (v, own | _fields(number))
            for n, (v, own) in expected.items()
            if own["slot"] in slots
        }
        return {n: row for n, row in expected.items() if n not in new} | new
    kept = {row_id: row for row_id, row in expected.items() if row_id not in ids}
    pairs = () if vectors is None else zip(ids, vectors, strict=True)
    return kept | {n: (v.tobytes(), _fields(number) | {"slot": n % SLOTS}) for n, v in pairs}


def _contents(rows: Collection) -> dict[Any, Any]:
    return {row.id: (row.vector.tobytes(), row.payload) for row in rows.rows()}


def _is_searchable(rows: Collection, expected: dict[int, Any]) -> bool:
    """The latest rows, and some others, are found by their vectors, their payloads and their texts."""
    for row_id in [*list(expected)[-BATCH:], *list(expected)[::100]]:
        vector, payload = np.frombuffer(expected[row_id][0], "f"), expected[row_id][1]
        if rows.search(vector, 50)[0].id != row_id or row_id not in rows.find(payload):
            return False
        if not rows.search(text=payload["text"], ids=[row_id]):
            return False
    return len(rows) == rows.info(verify=True)["count"] == len(expected)


def _bad_backups(folder: Path, states: list[dict[int, Any]]) -> int:
    """Count the backups that are not one of these states, whole and searchable. Then delete all."""
    failures = 0
    for path in sorted(folder.glob("[0-9]*"))[-2:]:
        with Collection(path, read_only=True) as rows:
            failures += (found := _contents(rows)) not in states or not _is_searchable(rows, found)
    shutil.rmtree(folder, ignore_errors=True)
    return failures


def kill_collection(folder: Path, kills: int, seed: int) -> tuple[int, int, int, int]:
    """Returns how many kills left anything but all returned writes and perhaps one whole further
    one, or a backup that is not whole; and how many writes, refits and backups returned."""
    chance, failures, done, refits, backups = random.Random(seed), 0, 1, 0, 0
    with Collection(folder, text_fields=["text"], background=False) as rows:
        _write(rows, 0)
    expected = _after({}, 0)
    for _ in range(kills):
        jobs = str(done), "refit", "backup"
        commands = ([sys.executable, "-u", __file__, str(folder), job] for job in jobs)
        processes = [subprocess.Popen(c, stdout=subprocess.PIPE, text=True) for c in commands]
        lines = [process.stdout.readline() for process in processes if process.stdout]
        for at in chance.sample(range(3), 3):
            time.sleep(chance.uniform(0, LONGEST / 3))
            failures += processes[at].poll() is not None
            processes[at].kill()
        for at, process in enumerate(processes):
            with process:
                lines[at] += process.stdout.read() if process.stdout else ""
        states = [expected]
        for _ in range(lines[0].count("\n")):
            states.append(expected := _after(expected, done))
            done += 1
        refits, backups = refits + lines[1].count("\n"), backups + lines[2].count("\n")
        with Collection(folder, background=False) as rows:
            if (
                found := _contents(rows)
            ) != expected:  # the running write may have reached the disk
                expected, done = _after(expected, done), done + 1
            failures += found != expected or not _is_searchable(rows, expected)
        failures += _bad_backups(Path(f"{folder}-backups"), [*states, expected])
    return failures, done, refits, backups


def _work(folder: str, job: str) -> None:
    """A line says that one more write, refit or backup has returned. Another recall needs another model."""
    rows = Collection(folder, background=False)
    for number in itertools.count(int(job) if job.isdigit() else 0):
        if job == "refit":
            rows.optimize(recall=0.96 if rows.info()["recall"] == 0.95 else 0.95)
            rows.optimize()
        elif job == "backup":
            rows.backup(f"{folder}-backups/{number:06}")
        else:
            _write(rows, number)
        print(number)


if __name__ == "__main__":
    _work(*sys.argv[1:])
