"""Made-up documents of token vectors, and brute-force MaxSim to check against."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

DIM = 33


def documents(count, seed=0, dim=DIM, longest=40, noise=0.35):
    """Each token is a noisy copy of one of 300 words, of which some are far more common."""
    words = np.random.default_rng(99).standard_normal((300, dim), np.float32)
    random, made = np.random.default_rng(seed), []
    for length in random.integers(1, longest + 1, count):
        tokens = words[(300 * random.random(length) ** 2).astype(int)]
        tokens = tokens + noise * random.standard_normal(tokens.shape, np.float32)
        made.append(tokens / np.linalg.norm(tokens, axis=1, keepdims=True))
    return made


def queries(count, seed=1, dim=DIM):
    return documents(count, seed, dim, longest=8)


def brute_force(asked, stored):
    return np.array([[(q @ d.T).max(axis=1).sum() for d in stored] for q in asked], float)


def overlap(found, scores):
    best = np.argsort(-scores, axis=1)[:, : found.shape[1]]
    return (found[:, :, None] == best[:, None]).any(axis=1).mean()


def write(path, stored, kind=None, **columns):
    lists = pa.array([None if own is None else own.tolist() for own in stored], kind)
    pq.write_table(pa.table(columns | {"tokens": lists}), path, row_group_size=100)
