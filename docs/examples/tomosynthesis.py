"""An orbit of one's own: the source moves along a line, above a detector that stays still."""

import numpy as np
import pytorch_lightning as pl
import torch

import lpd

# A view is the source, the detector's middle, the step to the next cell and that to the next row.
vectors = [[x, 0, 200, 0, 0, -20, 1.1, 0, 0, 0, 1.1, 0] for x in np.linspace(-150, 150, 15)]
geometry = lpd.VectorBeam((8, 32, 32), 1.0, vectors, detector_shape=(36, 64))

truth = torch.zeros(geometry.image_shape)
truth[1:3, 6:12, 8:12] = truth[5:7, 18:24, 18:22] = 1
views = lpd.RayTransform(geometry)(truth)  # (detector rows, views, cells)
results = {
    "FBP": lpd.fbp(views, geometry),
    "TV": lpd.tv(views, geometry, weight=0.05, iterations=100, positive=True),
}

model = lpd.new_model("primal", geometry, iterations=3, width=8)  # Its convolutions are 3D.
module = lpd.ReconstructionModule(model, lr=3e-3)
data = lpd.EllipsoidsData(geometry, noise_level=0.02)
trainer = pl.Trainer(max_steps=40, logger=False, enable_checkpointing=False)
before = trainer.validate(module, data, verbose=False)[0]["val_psnr"]
trainer.fit(module, data)
after = trainer.validate(module, data, verbose=False)[0]["val_psnr"]

errors = {name: float((each - truth).norm() / truth.norm()) for name, each in results.items()}
print(*(f"{name} is off by {error:.0%}." for name, error in errors.items()))
print(f"Training took the network from {before:.1f} to {after:.1f} dB.")
