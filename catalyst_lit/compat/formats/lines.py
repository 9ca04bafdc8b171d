"""Now in `text` and `json_records`."""

from catalyst_lit.vectors.formats.json_records import read_json
from catalyst_lit.vectors.formats.text import MARKS, MAX_LINE, guess_encoding, read_lines

read_json_lines = read_json
