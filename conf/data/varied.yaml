# Each sample draws its own geometry, object, dose and flaws. For method=general.
name: varied
sides: [128] # each sample's image is up to one of these wide
path: null # a slice store, whose patients are a third of the objects
val_patients: null
test_patients: null
slabs: 0.0 # the share of samples that are stacks or cones, for method.reach above 0
volumes: null # files or folders of volumes, whose windows are a third of the slabs
zingers: 0.0 # the share of scans that have some
hard: 0.0 # the share with odd angles; it also brings few counts, both signs, wide objects and laminography
faint: 0.0 # the share with inserts that the data barely show
clean: 0.0 # the share with dense views and hardly any noise
plates: 0.0 # a further share of laminography among the slabs
val_count: 64
test_count: 128
batch_size: 1
downscale: 1
workers: 0
