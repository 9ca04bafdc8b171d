defaults:
  - listwise
  - _self_

rank: triplet
end_to_end: false
