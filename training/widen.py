"""general-2, with zero weights for all that `reach` and a larger `width` add.

python widen.py OUT.safetensors REACH [WIDTH]
"""

import sys

import torch

import lpd

torch.manual_seed(0)
old = lpd.load("general-2")
changes = dict(zip(("reach", "width"), map(int, sys.argv[2:]), strict=False))
new = lpd.new_model("general", old.geometry, **old.method.arguments | changes)
weights, known = new.method.state_dict(), old.method.state_dict()
for name, value in weights.items():
    if name.startswith("network.modulation"):  # gains, then shifts, for each block's input
        sizes = (2 * model.method.network.sizes for model in (new, old))
        for part, was in zip(value.split(next(sizes)), known[name].split(next(sizes)), strict=True):
            part[: len(was)] = was
    elif name in known:
        value[: None if name.startswith("network.leave.convs.2") else len(known[name])] = 0
        value[tuple(map(slice, known[name].shape))] = known[name]
    else:
        value.zero_()
new.record = old.record
lpd.save(new, sys.argv[1])
