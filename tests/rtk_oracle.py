"""RTK's projector and FDK in lpd's conventions, for tests and benchmarks."""

import itk
import numpy as np
from itk import RTK


class Rtk:
    """RTK turns about its y axis, which is our slice axis; its z is our row axis."""

    def __init__(self, g, threads=1):
        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
        self.g, self.kind = g, itk.Image[itk.F, 3]
        self.orbit = RTK.ThreeDCircularProjectionGeometry.New()
        for source, middle, *steps in g.orbit.vectors.reshape(-1, 4, 3)[..., [0, 2, 1]] * [
            1,
            1,
            -1,
        ]:
            points = (itk.Point[itk.D, 3](each.tolist()) for each in (source, middle))
            ways = (itk.Vector[itk.D, 3]((s / np.linalg.norm(s)).tolist()) for s in steps)
            assert self.orbit.AddProjection(*points, *ways)
        self.filters = RTK.JosephForwardProjectionImageFilter, RTK.FDKConeBeamReconstructionFilter

    def project(self, volume):
        projector = self.filters[0][self.kind, self.kind].New()
        return self._run(projector, self._views(np.zeros(self.g.sinogram_shape)), self._of(volume))

    def fdk(self, views):
        fdk = self.filters[1][self.kind].New()
        return self._run(fdk, self._of(np.zeros(self.g.image_shape)), self._views(views))

    def _run(self, step, blank, source):
        step.SetInput(0, blank)
        step.SetInput(1, source)
        step.SetGeometry(self.orbit)
        step.Update()
        return itk.array_from_image(step.GetOutput()).swapaxes(0, 1)

    def _of(self, volume):
        return _centred(volume, [self.g.pixel_size] * 3)

    def _views(self, views):
        return _centred(views, [self.g.detector_spacing, self.g.row_spacing, 1.0])


def _centred(array, spacing):
    array = np.ascontiguousarray(np.asarray(array, "f").swapaxes(0, 1))
    image = itk.image_from_array(array)
    image.SetSpacing(spacing)
    image.SetOrigin([-(n - 1) / 2 * s for n, s in zip(array.shape[::-1], spacing, strict=True)])
    return image
