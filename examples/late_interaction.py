"""Search the lines of a text file with ColBERT, whose code takes 8 bytes a token.

pip install sentence-transformers
python examples/late_interaction.py lines.txt "what to look for"
"""

import sys
from pathlib import Path

from sentence_transformers import MultiVectorEncoder

from catalyst_lit import MultiVectorIndex

path, question = sys.argv[1:]
lines = list(dict.fromkeys(filter(None, Path(path).read_text(encoding="utf-8").splitlines())))
encoder = MultiVectorEncoder("colbert-ir/colbertv2.0")
documents = encoder.encode_document(lines)

index = MultiVectorIndex.fit(documents, bits=64)
index.add(documents, ids=lines)
scores, found = index.search(encoder.encode_query(question), k=3)
print(*found[0], sep="\n")
