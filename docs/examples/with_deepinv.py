"""deepinv's physics as an operator of lpd, and a model of lpd in deepinv. Needs deepinv."""

import deepinv
import torch

import lpd


class Physics(lpd.ForwardModel):
    def __init__(self, physics, domain):
        super().__init__(domain=domain)
        self.physics = physics

    def forward(self, f):
        return self.physics.A(f)


class Model(deepinv.models.Reconstructor):
    def __init__(self, model):
        super().__init__()
        self.method, self.domain = model.method, model.forward_model.domain

    def forward(self, y, physics, **_):
        return self.method(Physics(physics, self.domain), y)


if __name__ == "__main__":
    torch.manual_seed(0)
    inpainting = deepinv.physics.Inpainting((3, 32, 32), mask=0.5)
    operator = Physics(inpainting, lpd.Space((32, 32), channels=3))
    model = Model(lpd.new_model("primal_dual", operator, iterations=3, width=16, start="fbp"))

    images = torch.nn.functional.interpolate(torch.rand(72, 3, 4, 4), 32, mode="bilinear")
    train, test = (
        torch.utils.data.DataLoader(deepinv.datasets.TensorDataset(x=part), batch_size=4)
        for part in images.split(64)
    )
    adam = torch.optim.Adam(model.parameters(), 3e-3)
    options = {"online_measurements": True, "save_path": None, "verbose": False}
    trainer = deepinv.Trainer(model, inpainting, adam, train, epochs=10, **options)
    trainer.train()
    print(trainer.test(test))
