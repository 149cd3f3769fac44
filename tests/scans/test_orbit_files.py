"""Orbits that come in a file: ASTRA's vectors and RTK's XML."""

from pathlib import Path

import numpy as np
import pytest
from orbit_files import write_frames
from orbits import BALL, BEADS, TURN, WHITE, as_parallel, circle, integrals, is_as_fbp

from lpd.ct.geometry_files.geometry_file import read_geometry, read_geometry_values


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cone", "parallel", "curved"])
def test_astras_vectors_as_text(fbp, kind):
    vectors = circle(source=1e5) if kind == "parallel" else circle(z=np.sin(TURN), aside=0.0)
    write_frames(integrals(BALL, vectors, 28, is_curved=kind == "curved"))
    table = (as_parallel(vectors) if kind == "parallel" else vectors).reshape(-1, 12)
    np.savetxt("scan.geom", np.c_[table, [200] * 72] if kind == "curved" else table)
    flags = f"--photons {WHITE} --geometry"
    volume, _ = fbp("views", f"{flags} scan.geom --save-geometry saved.yaml")
    assert is_as_fbp(volume, BALL) and read_geometry(Path("saved.yaml")).beam == "vectors"
    np.testing.assert_array_equal(
        fbp("views", f"{flags} saved.yaml --save-geometry s.txt")[0], volume
    )
    np.testing.assert_allclose(np.loadtxt("s.txt"), np.loadtxt("scan.geom"), atol=1e-9)


@pytest.mark.slow
def test_vectors_in_the_wrong_order_are_told(fbp):
    vectors = circle(TURN[:50])
    write_frames(integrals(BEADS, vectors, 28))
    np.savetxt("scan.geom", vectors[::-1].reshape(-1, 12))
    with pytest.raises(SystemExit, match="fit better with the views in reverse order"):
        fbp("views", f"--photons {WHITE} --geometry scan.geom")


@pytest.mark.parametrize(
    "text",
    [
        "# cone_vec\r\n0 -90.5 0 0 90 0 1 0 0 0 0 1.5\r\n\r\n",
        "\ufeffsrcX,srcY,srcZ,dX,dY,dZ,uX,uY,uZ,vX,vY,vZ\n0,-90.5,0,0,90,0,1,0,0,0,0,1.5",
        "0;-90,5;0;0;90;0;1;0;0;0;0;1,5",
        "[[0., -9.05E+01, 0, 0, 90, 0, 1, 0, 0, 0, 0, 1.5]]",
    ],
)
def test_vectors_however_they_are_saved(text):
    Path("v.txt").write_text(text, "utf-8")
    vectors = read_geometry_values(Path("v.txt"))["vectors"]
    assert vectors.tolist() == [[0, -90.5, 0, 0, 90, 0, 1, 0, 0, 0, 0, 1.5]]


def rtk_xml(projections, shared=""):
    near, far = "SourceToIsocenterDistance", "SourceToDetectorDistance"
    views = "".join(
        "<Projection>" + "".join(f"<{k}>{v}</{k}>" for k, v in tags.items()) + "</Projection>\n"
        for tags in projections
    )
    return (
        '<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<RTKThreeDCircularGeometry version="3">\n'
        f"<{near}>100</{near}><{far}>200</{far}>{shared}\n{views}</RTKThreeDCircularGeometry>"
    )


@pytest.mark.slow
def test_rtks_xml(fbp):
    write_frames(integrals(BALL, circle(aside=1.5), 28))
    offset = "<ProjectionOffsetX>3</ProjectionOffsetX>"
    Path("g.xml").write_text(rtk_xml([{"GantryAngle": angle} for angle in TURN], offset))
    volume, _ = fbp("views", f"--photons {WHITE} --geometry g.xml --detector-spacing 2 --size 40")
    assert is_as_fbp(volume, BALL)


def test_xml_that_rtk_itself_wrote():
    pytest.importorskip("itk")
    from itk import RTK

    theirs, rng = RTK.ThreeDCircularProjectionGeometry.New(), np.random.default_rng(0)
    for angle in TURN[::9]:
        theirs.AddProjection(100.0, 200.0, angle, *rng.uniform(-9, 9, 6).tolist())
    RTK.write_geometry(theirs, "g.xml")
    sources = read_geometry_values(Path("g.xml"))["vectors"][:, :3]  # Its matrices are checked too.
    expected = np.array([list(theirs.GetSourcePosition(view))[:3] for view in range(8)])
    np.testing.assert_allclose(sources, expected[:, [0, 2, 1]] * [1, -1, 1], atol=1e-6)


ONE_VIEW = rtk_xml([{"GantryAngle": 0}])


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("0 -90 0 0 90 0 1 0 0 0 0 1\n" * 9, "", "72 views, but the geometry has vectors for 9"),
        ("0 -90 0 0 90 0 1 0 0 0 0\n", "", "line 1 has 11 numbers"),
        ("0 -90 0 0 90 0 1 0 0 0 0 1\n0 x", "", "line 2 has 'x'"),
        ("0 -9 0 0 90 0 1 0 0 0 0 1\n" * 72, "--size 40 --pixel-size 1", "source is inside"),
        ("0 -90 0 0 90 0 1 0 0 0 0 1\n" * 72, "--tilt 5", "leave out --tilt"),
        ("0 (90) 0 0 90 0 1 0 0 0 0 1", "", r"has '.90.'. Write a plain number"),
        ("0 -1,200.5 0 0 90 0 1 0 0 0 0 1", "", "no separator of thousands"),
        (ONE_VIEW, "", "no pixel size"),
        (ONE_VIEW[:-9], "", "not whole XML"),
        (ONE_VIEW.replace("Gantry", "Gantri"), "", "line 5 has <GantriAngle>.*GantryAngle"),
        (ONE_VIEW.replace(">0<", ">0,5<"), "", "GantryAngle that is not 1 plain number"),
        (ONE_VIEW.replace("GEOMETRY>", 'GEOMETRY [<!ENTITY a "1">]>'), "", "declares an entity"),
        (ONE_VIEW.replace(">0<", "><Angle>0</Angle><"), "", "limit of 3 deep"),
        (rtk_xml([{"Angle": 9, "Matrix": "-200 0 0 0 0 -200 0 0 0 0 1 -100"}]), "", "Matrix of"),
        pytest.param(rtk_xml([{}] * 65537), "", "limit of 65536 projections", id="long"),
        pytest.param(ONE_VIEW + " " * 2**25, "", "limit of 32 MiB", id="large"),
    ],
)
def test_bad_geometry_files_are_refused(fbp, text, flags, cause):
    np.save("scan.npy", integrals(BALL, circle(), 4))
    Path("g.txt").write_text(text)
    with pytest.raises(SystemExit, match=cause):
        fbp("scan.npy", f"--geometry g.txt {flags}")
