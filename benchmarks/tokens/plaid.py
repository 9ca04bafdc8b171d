"""fast-plaid's side of the benchmark. It pins its own torch, so it runs in an environment of its own.

    python plaid.py build INDEX documents.npz BITS
    python plaid.py search INDEX queries.npy '[[N_IVF_PROBE, N_FULL_SCORES], ...]'

A search prints, for each pair of settings, the results and the median seconds of one query.
"""

import json
import sys
import time

import numpy as np
import torch
from fast_plaid.search import FastPlaid


def main(action: str, folder: str, data: str, settings: str) -> None:
    index = FastPlaid(folder, device="cpu")
    if action == "build":
        stored = np.load(data)
        documents = torch.from_numpy(stored["tokens"]).split(stored["lengths"].tolist())
        index.create(list(documents), nbits=int(settings))
        return
    torch.set_num_threads(1)
    queries, results = torch.from_numpy(np.load(data)), []
    for probes, scored in json.loads(settings):
        found, times = [], []
        for query in queries.split(1):
            start = time.perf_counter()
            (hits,) = index.search(
                query, 10, n_ivf_probe=probes, n_full_scores=scored, show_progress=False
            )
            times.append(time.perf_counter() - start)
            found.append([number for number, _ in hits] + [-1] * (10 - len(hits)))
        results.append({"found": found, "seconds": float(np.median(times))})
    print(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
