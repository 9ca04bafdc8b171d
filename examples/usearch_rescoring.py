"""Find candidates among sign bits in usearch, and order them by our codes. No floats are kept.

pip install usearch
python examples/usearch_rescoring.py vectors.npy queries.npy
"""

import sys

import numpy as np
from usearch.index import Index as Graph

from catalyst_lit import fit, read_vectors

CANDIDATES = 100

vectors, queries = map(read_vectors, sys.argv[1:])
dim, centre = vectors.shape[1], vectors.mean(axis=0)


def signs(rows: np.ndarray) -> np.ndarray:
    return np.packbits(rows > centre, axis=-1)


coder = fit(vectors, bits=2 * dim, metric="cosine", method="pca+trellis")  # it holds no rows
codes = coder.encode(vectors)  # in real use, a column of your database
graph = Graph(ndim=signs(centre).size * 8, metric="hamming", dtype="b1")
graph.add(np.arange(len(vectors)), signs(vectors))
del vectors

for query in queries:
    candidates = graph.search(signs(query), CANDIDATES).keys
    print(*candidates[coder.distances(query, codes[candidates]).argsort(kind="stable")[:10]])
