"""`--scheduler`, on Dask clusters that these tests start on this machine."""

import json
import os
import signal
import time
from pathlib import Path

import dask
import fabio
import h5py
import numpy as np
import pytest
import torch
import zarr
from distributed import Client, LocalCluster
from helpers import discs, parallel, relative_error, write_exchange
from orbits import ROD, circle, helix, integrals, is_as_fbp

import lpd
from lpd.ct.inference import cluster, slabs

DEGREES = np.r_[0:180:5.0]
G = parallel(DEGREES, 40)
STACK = np.stack([discs(G, radius)[1] for radius in np.linspace(8, 18, 70)])
LINE = ["reconstruct", "scan.h5", "out.npy", "--axis", 19.5, "--overwrite"]
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
OWN_METHOD = """
import lpd

class Times(lpd.Method):
    name, fits_any_geometry = "times", True

    def forward(self, op, g):
        return {} * op.pseudo_inverse(g)
"""


def write_scan(**options):
    write_exchange("scan.h5", 2e4 * np.exp(-STACK.swapaxes(0, 1)), DEGREES, **options)


def fbp_error(gain=1):
    return relative_error(np.load("out.npy"), gain * lpd.fbp(STACK, G))


@pytest.fixture(autouse=True)
def _scan(_seeded, monkeypatch):
    write_scan()
    monkeypatch.setattr(cluster, "_PATIENCE_SECONDS", 0.3)


@pytest.fixture
def threads():
    """Two workers in this process."""
    with LocalCluster(n_workers=2, processes=False, protocol="tcp", **LOCAL) as local:
        yield local
    torch.set_num_threads(1)


def fbp_on(cli, local):
    return cli(*LINE, "--model", "fbp", "--scheduler", local.scheduler_address)


@pytest.mark.slow
def test_workers_import_a_users_method_and_one_may_be_killed(cli, monkeypatch, solved):
    Path("mine.py").write_text(OWN_METHOD.format(2))
    monkeypatch.setattr(lpd.Method, "known", dict(lpd.Method.known))
    exec(OWN_METHOD.format(2), {})
    lpd.save(lpd.new_model("times", G), "mine.safetensors")
    del lpd.Method.known["times"]
    with LocalCluster(n_workers=2, **LOCAL) as local, Client(local) as client:
        victims, result = list(client.run(os.getpid).values())[:1], cluster.Cluster._result

        def killing(*arguments):
            while victims and not any(client.processing().values()):
                time.sleep(0.01)
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)
            return result(*arguments)

        monkeypatch.setattr(cluster.Cluster, "_result", killing)
        line = [*LINE, "--model", "mine.safetensors", "--import", "mine.py"]
        cli(*line, "--scheduler", local.scheduler_address)
        assert not victims and not solved and fbp_error(2) < 1e-4
        Path("mine.py").write_text(OWN_METHOD.format(3))
        cli(*line, "--scheduler", local.scheduler_address)
        assert fbp_error(3) < 1e-4
    record = json.loads(Path("out.json").read_text())
    assert (record["operator"], record["device"]) == ("native", "cpu")


def test_workers_share_their_machines_cores(cli, threads, monkeypatch):
    asked = []
    monkeypatch.setattr("dask.system.CPU_COUNT", 12)
    monkeypatch.setattr(torch, "set_num_threads", asked.append)
    fbp_on(cli, threads)
    assert set(asked) == {6}


def test_compressed_frames_are_decoded_once(cli, threads, monkeypatch):
    write_scan(chunks=(1, 70, 40), compression="gzip")
    taken, read = [], h5py.Dataset.__getitem__

    def counting(dataset, index, **options):
        values = read(dataset, index, **options)
        taken.extend([len(values)] * (dataset.name == "/exchange/data"))
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    fbp_on(cli, threads)
    assert sum(taken) == len(DEGREES) and fbp_error() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_paused_workers_do_not_make_it_wait(cli, threads, monkeypatch, count):
    submit, victims = cluster.Cluster._submit, list(threads.workers.values())[:count]

    def pausing(self, task, workers=None):
        """Dask pauses a worker that already has slabs, and leaves them with it."""
        if workers:
            return submit(self, task, workers)
        own = [victim.address for victim in victims]
        return self.client.submit(cluster._work, *task, pure=False, workers=own)

    def solving(*arguments, solve=slabs.Work.solve):
        for victim in victims:
            victim.monitor.get_process_memory = lambda v=victim: 0.9 * v.memory_manager.memory_limit
        while any(victim.status.name != "paused" for victim in victims):
            time.sleep(0.01)
        return solve(*arguments)

    monkeypatch.setattr(cluster.Cluster, "_submit", pausing)
    monkeypatch.setattr(slabs.Work, "solve", solving)
    if count == 1:
        assert "Another takes its slab" in fbp_on(cli, threads) and fbp_error() < 1e-4
    else:
        with pytest.raises(SystemExit, match=r"paused every worker.*--memory-limit"):
            fbp_on(cli, threads)


@pytest.fixture
def impatient():
    """A cluster that closes would try to reach its lost scheduler for half a minute."""
    with dask.config.set({"distributed.comm.timeouts.connect": "3s"}):
        yield


@pytest.mark.slow
def test_a_lost_scheduler_is_named(cli, impatient, threads, monkeypatch):
    result = cluster.Cluster._result

    def losing(*arguments):
        threads.sync(threads.scheduler.close)
        return result(*arguments)

    monkeypatch.setattr(cluster.Cluster, "_result", losing)
    with pytest.raises(SystemExit, match="Lost the Dask scheduler") as stopped:
        fbp_on(cli, threads)
    assert "worker" not in str(stopped.value)


def test_workers_with_too_little_memory_are_refused(cli, threads):
    for worker in threads.scheduler.workers.values():
        worker.memory_limit = 1000
    with pytest.raises(SystemExit, match="a worker has"):
        fbp_on(cli, threads)


@pytest.mark.slow
def test_edf_frames_with_metal_and_haze_give_the_same_hounsfield_units_on_workers(cli, threads):
    pin = discs(G, 18, [(80, 0.2, 0, 0.1)])[1]
    Path("views").mkdir()
    for number, frame in enumerate(2e4 * (0.98 * np.exp(-STACK - pin) + 0.02).swapaxes(0, 1)):
        fabio.edfimage.EdfImage(frame).write(f"views/p{number:03}.edf")
    flags = "--angles 0:175 --photons 2e4 --axis 19.5 --model fbp --metal 0.2 --scatter 0.02"
    line = "reconstruct", "views", *flags.split(), "--water", 0.015, "--detector-spacing", 1
    cli(*line, "here.npy")
    said = cli(*line, "there.zarr", "--scheduler", threads.scheduler_address)
    here = np.load("here.npy")
    np.testing.assert_allclose(zarr.open_array("there.zarr/0")[:], here, atol=0.1)
    without_metal = 1000 * (lpd.fbp(STACK[-1], G).numpy() / 0.015 - 1)
    assert "through metal" in said and np.median(np.abs(here[-1] - without_metal)) < 50


@pytest.mark.slow
def test_workers_take_the_slabs_of_a_helix(cli, threads):
    degrees, z = helix(18, turns=8, views=36)
    np.save("helix.npy", integrals(ROD, circle(degrees, z), 24))
    flags = "--source-distance 100 --detector-distance 100 --detector-spacing 2 --feed 18"
    flags += " --layout sad"
    line = "reconstruct", "helix.npy", "out.npy", "--angles", f"0:{degrees[-1]}", *flags.split()
    cli(*line, "--model", "fbp", "--scheduler", threads.scheduler_address)
    assert len(np.load("out.npy")) > 128 and is_as_fbp(np.load("out.npy"), ROD, height=70)
