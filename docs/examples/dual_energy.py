"""Dual-energy CT, from an operator of one's own to a table: python dual_energy.py [STEPS]."""

import sys
from collections.abc import Iterator

import torch
from pytorch_lightning import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

import lpd

GEOMETRY = lpd.ParallelBeam((48, 48), 1.0, angles=40, detector_count=68, detector_spacing=1.0)
ATTENUATION = torch.tensor([[0.027, 0.021, 0.018], [0.12, 0.055, 0.036]])  # material, energy
SPECTRA = torch.tensor([[0.6, 0.35, 0.05], [0.1, 0.35, 0.55]])  # scan, energy
MEANS = SPECTRA @ ATTENUATION.T  # scan, material


class DualEnergy(lpd.ForwardModel):
    """Images of water and bone to two sinograms. The beams harden, so it is not linear."""

    name = "dual_energy"

    def __init__(self) -> None:
        super().__init__(
            domain=lpd.Space(GEOMETRY.image_shape, channels=2),
            range=lpd.Space(GEOMETRY.sinogram_shape, channels=2),
        )
        self.ray = lpd.RayTransform(GEOMETRY)
        self.scale = 0.2  # for a norm near one

    def forward(self, f: Tensor) -> Tensor:
        depths = torch.einsum("me,bmvc->bevc", ATTENUATION, self.ray(f))
        return -self.scale * (SPECTRA.log()[..., None, None] - depths[:, None]).logsumexp(2)

    def pseudo_inverse(self, g: Tensor, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
        """The two FBPs, decomposed pixel by pixel."""
        images = lpd.fbp(g / self.scale, GEOMETRY, filter, cutoff)
        return torch.einsum("ms,bsyx->bmyx", MEANS.inverse(), images)


def phantoms(count: int) -> dict[str, Tensor]:
    """Discs of bone in a disc of water, with their noisy scans."""
    places = torch.linspace(-1, 1, 48)
    x, y, radius = (torch.rand(3, count, 4, 1, 1) - 0.5).unbind()
    bone = (torch.hypot(places - x, places[:, None] - y) < 0.15 + 0.2 * radius).any(1)
    body = torch.hypot(places, places[:, None]) < 0.9
    image = torch.stack([body & ~bone, body & bone], 1).float()
    op = DualEnergy()
    clean = op(image) / op.scale
    return {"image": image, "measurement": clean + 0.01 * torch.randn_like(clean)}


class Stream(IterableDataset[dict[str, Tensor]]):
    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        while True:
            yield phantoms(2)


def main(steps: str = "150") -> None:
    torch.manual_seed(0)
    test = phantoms(16)
    network = lpd.new_model("primal_dual", DualEnergy(), iterations=4, width=16, start="fbp")
    trainer = Trainer(max_steps=int(steps), logger=False, enable_checkpointing=False)
    trainer.fit(lpd.ReconstructionModule(network, lr=0.006), DataLoader(Stream(), None))
    models = {
        f"two FBPs, cutoff {cutoff}": lpd.new_model("fbp", DualEnergy(), cutoff=cutoff)
        for cutoff in (0.4, 0.7, 1.0)
    }
    for name, model in (models | {"Learned Primal-Dual": network}).items():
        with torch.no_grad():
            water, bone = lpd.psnr(model(test["measurement"]), test["image"]).mean(0)
        print(f"{name}: water {water:.1f} dB, bone {bone:.1f} dB")


if __name__ == "__main__":
    main(*sys.argv[1:])
