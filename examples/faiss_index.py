"""The catalyzer in front of an ordinary Faiss index.

python examples/faiss_index.py outputs/RUN base.npy queries.npy
"""

import sys

import faiss

from catalyst_lit import Index, read_vectors

run, base, queries = sys.argv[1:]
model = Index.from_run(run).model

index = faiss.IndexHNSWFlat(model.quantizer.dim, 32)  # any Faiss index of that width will do
index.add(model.transform(read_vectors(base)))
distances, ids = index.search(model.transform(read_vectors(queries), queries=True), 10)
for row in ids:
    print(*row)
