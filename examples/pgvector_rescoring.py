"""Find candidates among sign bits in PostgreSQL, and order them by our codes. No floats are kept.

Start a server with pgvector, as a user other than root:

    micromamba create -y -p ./pg -c conda-forge postgresql pgvector
    pg/bin/initdb -D pg/data
    pg/bin/pg_ctl -D pg/data -o "-h 127.0.0.1 -p 5433" -l pg/log start

    pip install "psycopg[binary]"
    python examples/pgvector_rescoring.py postgresql://127.0.0.1:5433/postgres vectors.npy queries.npy
    pg/bin/pg_ctl -D pg/data stop

Its table is temporary. To keep one, also keep `coder.save(path)`: only that model reads the codes.
"""

import sys

import numpy as np
import psycopg

from catalyst_lit import fit, read_vectors

CANDIDATES = 100

address, *paths = sys.argv[1:]
vectors, queries = map(read_vectors, paths)
dim, centre = vectors.shape[1], vectors.mean(axis=0)


def signs(row: np.ndarray) -> str:
    return "".join(np.where(row > centre, "1", "0"))


coder = fit(vectors, bits=2 * dim, metric="cosine", method="pca+trellis")  # it holds no rows
with psycopg.connect(address) as database:
    database.execute("CREATE EXTENSION IF NOT EXISTS vector")
    database.execute(f"CREATE TEMPORARY TABLE items (id bigint, signs bit({dim}), code bytea)")
    with database.cursor().copy("COPY items FROM STDIN") as copy:
        for number, (row, code) in enumerate(zip(vectors, coder.encode(vectors), strict=True)):
            copy.write_row((number, signs(row), code.tobytes()))
    database.execute("CREATE INDEX ON items USING hnsw (signs bit_hamming_ops)")
    database.execute(f"SET hnsw.ef_search = {CANDIDATES}")
    del vectors

    nearest = f"SELECT id, code FROM items ORDER BY signs <~> %s::bit({dim}) LIMIT {CANDIDATES}"
    for query in queries:
        ids, codes = zip(*database.execute(nearest, [signs(query)]), strict=True)
        print(*np.array(ids)[coder.distances(query, codes).argsort(kind="stable")[:10]])
