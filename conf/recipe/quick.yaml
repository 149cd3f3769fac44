defaults:
  - fast
  - _self_

name: quick
steps: 1200
