"""What a method takes on a scan, from which slabs are sized and times foretold."""

from typing import NamedTuple


class Cost(NamedTuple):
    """benchmarks/cone_slabs.py sets the bytes beside a real peak."""

    voxel_bytes: float
    ray_bytes: float
    passes: int  # how often it projects a slab
    slab_values: int  # the pixels or rays in a slab that keep it busy
    sweeps: int = 0  # an iterative method's other work in a pass, in products of two images
    tile_bytes: float = 0  # more for each voxel of the one tile that is being worked on
    step_share: float = 1  # of the steps that it takes on a small scan
    is_open_ended: bool = False  # It stops on convergence, so `passes` is a guess.


_ITERATIVE_SLAB_VALUES = 2**24
NETWORK = Cost(voxel_bytes=140, ray_bytes=60, passes=10, slab_values=2**22)


def iterative(passes: int, sweeps: int = 10) -> Cost:
    return Cost(
        voxel_bytes=100,
        ray_bytes=38,
        passes=passes,
        slab_values=_ITERATIVE_SLAB_VALUES,
        sweeps=sweeps,
    )
