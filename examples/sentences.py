"""Search the lines of a text file (300 or more) by meaning, at 16 bytes a line.

pip install sentence-transformers
python examples/sentences.py lines.txt "what to look for"
"""

import sys
from pathlib import Path

from sentence_transformers import SentenceTransformer

from catalyst_lit import fit

path, question = sys.argv[1:]
lines = list(dict.fromkeys(filter(None, Path(path).read_text(encoding="utf-8").splitlines())))
encoder = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
vectors = encoder.encode(lines)

index = fit(vectors, bits=128, metric="cosine", method="auto")
index.add(vectors, ids=lines)
distances, found = index.search(encoder.encode(question), k=3)
print(*found[0], sep="\n")
