import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from pydicom import uid

VOLUME = np.random.default_rng(0).integers(-1000, 1500, (3, 8, 10)).astype(np.int16)


def write_dicom(path, hu, z=0.0, series="1.2.3", **tags):
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(
        (np.broadcast_to(hu, (8, 10)) + 1024).astype(np.uint16), "MONOCHROME2", 16
    )
    defaults = {
        "SOPClassUID": uid.CTImageStorage,
        "Modality": "CT",
        "PatientID": "Anonymous",
        "OperatorsName": "Staff^Member",
        "SeriesInstanceUID": series,
        "ImagePositionPatient": [0, 0, z],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "RescaleSlope": 1,
        "RescaleIntercept": -1024,
    }
    dataset.update(defaults | tags)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)


@pytest.fixture
def prepare(cli):
    def call(source, *flags):
        call.printed = cli("prepare", source, "out.h5", "--overwrite", *flags)
        with h5py.File("out.h5") as file:
            return {name: group["hu"][:] for name, group in file["patients"].items()}

    return call


def corners(store):
    return {name: hu[:, 0, 0].tolist() for name, hu in store.items()}


def test_slices_are_sorted_rescaled_and_anonymous(prepare):
    for name, z in [("a", 2), ("b", 0), ("c", 1)]:
        write_dicom(f"scans, [é] 1/one/{name}", VOLUME[z], z - 1.5, InstanceNumber=3 - z)
    write_dicom("scans, [é] 1/two/deep/a", 0, RescaleSlope=2, RescaleIntercept=-2000)
    store = prepare("scans, [é] 1")
    np.testing.assert_array_equal(store["one"], VOLUME)
    assert corners(store)["two"] == [48]
    assert b"Staff" not in Path("out.h5").read_bytes()
    with h5py.File("out.h5") as file:
        assert (file["patients/one/hu"].chunks, file["patients/one/hu"].dtype) == (
            (1, 8, 10),
            "int16",
        )


@pytest.mark.parametrize(
    ("cosines", "stored"),
    [([-1, 0, 0, 0, -1, 0], VOLUME[0, ::-1, ::-1]), ([1, 0, 0, 0, -1, 0], VOLUME[0, ::-1])],
)
def test_a_prone_patient_is_turned_over(prepare, cosines, stored):
    write_dicom("p/a", stored, ImageOrientationPatient=cosines)
    np.testing.assert_array_equal(prepare("p")["p"][0], VOLUME[0])


def test_padding_becomes_air(prepare):
    write_dicom("p/a", 3000, PixelPaddingValue=4024)
    assert corners(prepare("p")) == {"p": [-1000]}


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    "layout",
    [
        "Training Cases/{id}/{dose}_{mm}mm{sharp}",
        "{mm}mm {kernel}/{dose}_{mm}mm{sharp}/{id}/{dose}_{mm}mm{sharp}",
    ],
)
def test_the_2016_challenge_as_it_arrives(prepare, layout, zipped):
    kinds = [("full", 3, ""), ("quarter", 3, ""), ("full", 1, ""), ("full", 3, "_sharp")]
    for number, patient in enumerate(["L067", "L286"]):
        for kind, (dose, mm, sharp) in enumerate(kinds):
            folder = layout.format(
                id=patient, dose=dose, mm=mm, sharp=sharp, kernel="D45" if sharp else "B30"
            )
            name = f"{patient}_{dose[0].upper()}D_{mm}_1.CT.0001.0001.IMA"
            write_dicom(f"mayo/{folder}/{name}", 10 * number + kind, PatientName=patient)
        write_dicom(f"mayo/Training Cases/{patient}/full_DICOM-CT-PD/{patient}_4M_100kv.dcm", 99)
    source = shutil.make_archive("full", "zip", "mayo") if zipped else "mayo"
    choices = [[], ["--dose", "quarter"], ["--thickness", "1"], ["--kernel", "sharp"]]
    for kind, flags in enumerate(choices):
        assert corners(prepare(source, *flags)) == {"L067": [kind], "L286": [10 + kind]}
    assert "projection data" in prepare.printed


def test_the_tcia_download_as_it_arrives(prepare):
    for hu, series in enumerate(["Full dose images", "Low Dose Images", "Full Dose Projections"]):
        for patient in ("C002", "L004"):
            folder = f"tcia/LDCT/{patient}/01-01-2020-NA-NA-40641/1.000000-{series}-63186"
            write_dicom(f"{folder}/1-01.dcm", hu, SeriesDescription=series, SliceThickness=5)
    assert corners(prepare("tcia")) == {"C002": [0], "L004": [0]}
    assert corners(prepare("tcia/LDCT/L004", "--dose", "low")) == {"L004": [1]}


def test_people_in_one_folder_are_kept_apart_and_each_gives_one_series(prepare):
    write_dicom("mixed/a", 1, series="1.1", PatientID="A")
    write_dicom("mixed/b", 2, series="1.2", PatientID="B")
    write_dicom("mixed/c", 3, series="1.3", PatientID="B")
    write_dicom("mixed/d", 4, z=1, series="1.3", PatientID="B")
    assert sorted(corners(prepare("mixed")).values()) == [[1], [3, 4]]
    assert "another series" in prepare.printed


def test_volumes_in_other_formats(prepare):
    Path("v/pages").mkdir(parents=True)
    np.save("v/array.npy", np.asfortranarray(VOLUME.astype(">f8")))
    np.save("v/mask.npy", (VOLUME > 0).astype(np.uint8))
    tifffile.imwrite("v/stack.tif", VOLUME, photometric="minisblack", compression="lzw")
    for number, image in zip((9, 10, 11), VOLUME, strict=True):
        tifffile.imwrite(f"v/pages/{number}.tiff", image)
    like_dicom = nibabel.Nifti1Image(VOLUME.T, np.diag([-1, -1, 1, 1]))
    nibabel.save(like_dicom, "v/lps.nii")
    nibabel.save(like_dicom.as_reoriented([[2, -1], [0, 1], [1, -1]]), "v/turned.nii.gz")
    store = prepare("v")
    assert sorted(store) == ["array", "lps", "pages", "stack", "turned"]
    assert all(np.array_equal(hu, VOLUME) for hu in store.values())
    assert "not HU" in prepare.printed


@pytest.mark.parametrize("kept", [0, 200, -40])
def test_a_damaged_file_is_named_and_nothing_is_lost(prepare, kept):
    write_dicom("p/good.dcm", 1)
    write_dicom("p/bad.dcm", 2, z=1)
    prepare("p")
    before = Path("out.h5").read_bytes()
    Path("p/bad.dcm").write_bytes(Path("p/bad.dcm").read_bytes()[:kept])
    with pytest.raises(SystemExit, match=r"bad\.dcm.*damaged"):
        prepare("p")
    assert Path("out.h5").read_bytes() == before and not list(Path().glob(".partial*"))
    assert corners(prepare("p", "--skip-damaged")) == {"p": [1]}


def test_refusals(cli):
    write_dicom("huge/a", 0, Rows=60000)
    write_dicom("mr/a", 0, Modality="MR")
    np.save("pickle.npy", np.array([{}]))
    for source, message in [
        ("huge", "over the limit"),
        ("mr", "MR, not CT"),
        ("pickle.npy", "never unpickled"),
    ]:
        with pytest.raises(SystemExit, match=message):
            cli("prepare", source, "out.h5")
    Path("out.h5").touch(exist_ok=False)
    with pytest.raises(SystemExit, match="--overwrite"):
        cli("prepare", "mr", "out.h5")


def test_real_transfer_syntaxes_give_one_image(prepare, real_data):
    folder = real_data / "dicom"
    (expected,) = prepare(folder / "same-slice/explicit-le.dcm").values()
    assert expected[0, 0, 0] == -1000 and expected.max() > 500
    for path in [*(folder / "same-slice").iterdir(), folder / "no-preamble-no-meta.dcm"]:
        (hu,) = prepare(path).values()
        assert np.abs(hu - expected).max() <= (5 if "lossy" in path.name else 0), path


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("enhanced-multiframe.dcm", [(2, 512, 512)]),
        ("localizer-mixed", [(3, 512, 512)]),
        ("dicomdir-tree", [(4, 16, 16), (5, 16, 16)]),
        ("gantry-tilt.dcm", [(1, 512, 512)]),
        ("padding-2000-jpeg2000.dcm", [(1, 512, 512)]),
        ("small-128.dcm", [(1, 128, 128)]),
        ("example_ct_sm.nii.gz", [(30, 101, 122)]),
    ],
)
def test_real_awkward_files(prepare, real_data, name, shapes):
    store = prepare(real_data / "dicom" / name)
    assert [hu.shape for hu in store.values()] == shapes
    assert all(hu.min() >= -1024 for hu in store.values())


@pytest.mark.parametrize(("scale", "offset"), [(1, -1024), (1, -1000), (0.05, -1024)])
def test_values_that_are_not_hu_are_refused_until_scale_and_offset_are_given(cli, scale, offset):
    hu = np.full((2, 16, 16), -1000)
    hu[:, 4:12, 4:12] = 40
    np.save("stored.npy", np.rint((hu - offset) / scale).astype("u2"))
    with pytest.raises(SystemExit, match=r"not HU.*--scale and --offset"):
        cli("prepare", "stored.npy", "out.h5")
    cli("prepare", "stored.npy", "out.h5", "--scale", scale, "--offset", offset)
    with h5py.File("out.h5") as file:
        np.testing.assert_array_equal(file["patients/stored/hu"], hu)
