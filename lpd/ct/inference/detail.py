"""`--keep-detail`: giving back some of what a network or TV took away, noise and all."""

from torch import Tensor

from lpd.ct.fbp.reconstruction import fbp
from lpd.ct.ray_transform import RayTransform


def unexplained(images: Tensor, data: Tensor, ray: RayTransform, truncated: bool = False) -> Tensor:
    """The ramp FBP of what `images` leave of the line integrals `data`. Shapes are `ray`'s."""
    return fbp(data - ray(images), ray.geometry, "ramp", truncated=truncated)


def with_detail(
    images: Tensor, data: Tensor, ray: RayTransform, share: float, truncated: bool = False
) -> Tensor:
    """A `share` of 0 changes nothing, and 1 has FBP's contrast in fine detail, and its noise."""
    return images + share * unexplained(images, data, ray, truncated) if share else images
