"""A frame correction of one's own: the glare that a scintillator spreads around bright areas."""

import numpy as np
from scipy.ndimage import gaussian_filter

import lpd


class Deglare(lpd.FrameCorrection):
    def __init__(self, share: float, width: int) -> None:
        self.share, self.width = share, width
        self.margin = 4 * width  # rows that it needs on each side
        self.note = f"Took out {share:.0%} of glare."

    def glare(self, light: np.ndarray) -> np.ndarray:
        return self.share * gaussian_filter(light, self.width, radius=self.margin, axes=(1, 2))

    def __call__(self, frames: np.ndarray, rows: range) -> np.ndarray:
        light = np.exp(-frames)  # The frames are line integrals, (views, rows, cells).
        return -np.log(np.maximum(light - self.glare(light), 1e-4) / (1 - self.share))


# A scan of a ball, of whose light a tenth has strayed.
z, x = np.ogrid[-20:20, -23.5:24]
truth = 0.1 * np.sqrt(np.maximum(15**2 - x**2 - z**2, 0)) * np.ones((30, 1, 1))
deglare = Deglare(0.1, width=4)
np.save("ball.npy", 0.9 * np.exp(-truth) + deglare.glare(np.exp(-truth)))

flags = {"angles": "0:174", "layout": "asd", "input": "transmitted", "axis": 23.5}
plain = lpd.read_scan("ball.npy", **flags)
scan = lpd.read_scan("ball.npy", corrections=[deglare], **flags)
print(*scan.notes, sep="\n")
errors = [np.abs(each[20].numpy() - truth[:, 20]).mean() for each in (plain, scan)]
print("Error in the middle row: {:.4f} before, {:.4f} after".format(*errors))
