"""One reader for each family of files."""

from pathlib import Path

# Earlier import paths, such as catalyst_lit.vectors.formats.lines, are served from compat/.
__path__.append(str(Path(__file__).parents[2] / "compat" / "formats"))
