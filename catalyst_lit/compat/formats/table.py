"""Now in `delimited`, `dialects` and `text`."""

from catalyst_lit.vectors.formats.common import SAMPLE_ROWS
from catalyst_lit.vectors.formats.delimited import read_table
from catalyst_lit.vectors.formats.dialects import DIALECTS
from catalyst_lit.vectors.formats.text import SAMPLE_CHARACTERS, take_sample

DELIMITERS = tuple(dialect.delimiter for dialect in DIALECTS if dialect.quoted)
SAMPLE_LINES = SAMPLE_ROWS
Record = tuple[int, list[str]]
