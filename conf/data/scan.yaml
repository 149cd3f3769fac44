# One measured scan and no reference: some views go in, and others have to be predicted.
defaults:
  - /scan_options@_here_ # The flags of lpd reconstruct. They, not geometry.*, describe the scan.
  - _self_

name: scan
path: null # a file, folder or glob, as for lpd reconstruct
val_count: 8 # slices
test_count: 8
batch_size: 1
workers: 0
bin_rows: null # as stored runs have it
