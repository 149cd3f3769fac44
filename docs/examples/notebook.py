# %% [markdown]
# # lpd in a notebook, with your own Trainer
# Jupytext and VS Code open this file as a notebook. It also runs as a script, in under a minute.

# %% A scanner, and data for it. ImagesData, PairsData, ScanData and the others work the same way.
import pytorch_lightning as pl
import torch

import lpd

torch.manual_seed(0)
geometry = lpd.ParallelBeam(
    image_shape=(32, 32), pixel_size=1.0, angles=12, detector_count=46, detector_spacing=1.0
)
data = lpd.EllipsesData(geometry, batch_size=4, val_count=8, test_set="held_out", test_count=8)

# %% A new network. To fine-tune one instead, take lpd.load("general", geometry=geometry).
model = lpd.new_model("primal_dual_fbp", geometry, iterations=3, width=16)
module = lpd.ReconstructionModule(model, lr=5e-3)
trainer = pl.Trainer(
    max_epochs=2,
    limit_train_batches=30,
    accelerator="cpu",
    callbacks=[pl.callbacks.EarlyStopping("val_psnr", mode="max")],
    default_root_dir="outputs/notebook",
)
before = trainer.test(module, data)[0]["test_psnr"]
trainer.fit(module, data)
after = trainer.test(module, data)[0]["test_psnr"]

# %% One file holds the weights and the geometry. `lpd reconstruct --model` takes it too.
lpd.save(model, "outputs/notebook/model.safetensors")

truth = torch.zeros(32, 32)
truth[8:22, 10:20] = 0.5
sinogram = lpd.RayTransform(geometry)(truth) + 0.1 * torch.randn(12, 46)
images = {
    "FBP": lpd.fbp(sinogram, geometry),
    "TV": lpd.tv(sinogram, geometry, iterations=200),
    "trained here": lpd.load("outputs/notebook/model.safetensors")(sinogram),
    "general": lpd.load("general", geometry=geometry)(sinogram),
}
errors = {name: float((image - truth).norm() / truth.norm()) for name, image in images.items()}
print(errors)
