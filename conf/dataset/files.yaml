# Your own vectors: either one path, which is split by seed, or learn, base and query.
defaults:
  - _sizes
  - _self_

_target_: catalyst_lit.vectors.splits.from_files
name: null
path: null
learn: null
base: null
query: null
read: # for ambiguous files; see docs/files.md
  format: null
  key: null
  id_column: null
  skip_columns: null
  header: null
  delimiter: null
  decimal: null
  encoding: null
  rows: null
