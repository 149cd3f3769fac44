"""Training on a simulated noisy stack alone (data=scan), beside training on its true images."""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import torch
from measured import Case

import lpd
from lpd.ct.data.synthetic.canvas import Canvas
from lpd.ct.data.synthetic.objects import collage
from lpd.ct.geometry_files.geometry_file import write_geometry

GEOMETRY = lpd.ParallelBeam((64, 64), 1.0, 120, 64, 1.0)
SLICES, TESTED = 100, 10
RECIPE = "method=primal_dual_fbp method.iterations=3 recipe=quick data.batch_size=1"
STEPS = "trainer.max_steps=600 trainer.val_check_interval=200"


def stack(refine: int) -> tuple[torch.Tensor, torch.Tensor]:
    rng = np.random.default_rng(0)
    objects = [collage(Canvas(rng, (128, 128), 62)) for _ in range(SLICES)]
    fine = torch.from_numpy(np.stack(objects))
    fine /= fine.amax((1, 2), keepdim=True)
    truths = torch.nn.functional.avg_pool2d(fine, 2)
    clean = lpd.RayTransform(GEOMETRY.refined(refine))(fine if refine == 2 else truths)
    noise = torch.from_numpy(rng.normal(0, 1.5, clean.shape)).float()
    return truths, clean + noise


def main(folder: Path, refine: int) -> None:
    truths, sinograms = stack(refine)
    write_geometry(GEOMETRY, folder / "g.yaml")
    with h5py.File(folder / "stack.h5", "w") as file:
        file["sinogram"], file["image"] = sinograms, truths
    # Neither run sees the last slices.
    runs = {
        "pairs": "geometry.file=g.yaml",
        "scan": "data.geometry=g.yaml data.layout=sad data.input=line-integrals "
        f"data.slices=':{SLICES - TESTED}'",
    }
    cases = [Case(*pair) for pair in zip(sinograms, [GEOMETRY] * SLICES, truths, strict=True)]
    cases = cases[-TESTED:]
    print(f"Best FBP: {np.mean([case.best_fbp() for case in cases]):.2f} dB")
    for name, own in runs.items():
        line = f"{RECIPE} {STEPS} data={name} data.path=stack.h5 {own} out={name}".split()
        command = [sys.executable, "-m", "lpd.run", *line]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        model = lpd.load(folder / name)
        print(f"data={name}: {np.mean([c.psnr(model(c.sinogram)) for c in cases]):.2f} dB")


if __name__ == "__main__":
    for factor in (1, 2):
        print(f"Data simulated on a grid {factor} times as fine as the image")
        with tempfile.TemporaryDirectory() as temporary:
            main(Path(temporary), factor)
