"""Kills, rival runs, object storage and credentials."""

import functools
import http.server
import signal
import subprocess
import sys
import threading

import fsspec
import pytest
import s3fs
from moto.server import ThreadedMotoServer

import snnpl_dask as sn
from snnpl_dask.workflow import stages
from tests.support.pipelines import PREDICTING, ran

SECRET = "not-a-real-secret"

# The command, standing still as its predict stage starts.
STALLED = """
import sys
from snnpl_dask.cli.main import main
from snnpl_dask.workflow import stages
stages.predict_data = lambda *_: (print(flush=True), sys.stdin.read())
main(["run", sys.argv[1]])
"""


def test_a_live_run_keeps_others_out_and_a_killed_one_resumes(project):
    command = [sys.executable, "-c", STALLED, project.write(**PREDICTING)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        assert first.stdout.readline()
        model = (project.out / "model.json").read_bytes()
        project.write(fit={"neighbors": 4})
        assert project.command() == 1
        assert "Another run is writing" in project.stderr
        first.send_signal(signal.SIGKILL)
    assert ran(project.run(**PREDICTING)) == ["predict"]
    assert (project.out / "model.json").read_bytes() == model
    assert [record["outcome"] for record in project.records()] == ["running", "done"]


def test_an_interrupted_run_says_where_it_stopped(project, monkeypatch):
    project.write(**PREDICTING)
    monkeypatch.setattr(stages, "predict_data", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert project.command() == 1
    (record,) = project.records()
    assert (record["outcome"], record["analyses"][0]["stages"]["predict"]) == (
        "interrupted",
        {"status": "unfinished"},
    )


def test_a_later_run_whose_input_has_not_come_is_recorded(project):
    project.run()
    model = (project.out / "model.json").read_bytes()
    project.raster.unlink()
    assert project.command() == 2
    assert [record["outcome"] for record in project.records()] == ["done", "failed"]
    assert "field.tif does not exist" in project.records()[1]["error"]
    assert (project.out / "model.json").read_bytes() == model


@pytest.fixture
def s3(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    for name, value in {
        "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "CPL_AWS_AUTODETECT_EC2": "NO",
    }.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    yield fsspec.filesystem("s3", use_listings_cache=False)
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


def test_inputs_and_outputs_on_s3(project, s3):
    s3.mkdir("runs")
    s3.put_file(str(project.raster), "runs/in/july.tif")
    record = project.run(input="s3://runs/in/*.tif", output="s3://runs/out", report=True, **PREDICTING)
    assert record["analyses"][0]["params"] == pytest.approx(sn.fit(project.raster).params)
    assert ran(project.run()) == []
    written = s3.cat(s3.find("runs/out"))
    assert b'alt="Prediction"' in written["runs/out/july/report.html"]
    assert not [name for name, content in written.items() if SECRET.encode() in content or "lock" in name]


class Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def test_credentials_in_an_address_reach_no_log_and_no_file(project):
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Quiet, directory=project.folder)
    ) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        address = f"http://user:{SECRET}@127.0.0.1:{server.server_port}/field.tif?token={SECRET}"
        project.run(input=address, predict={"like": address, "krige_neighbors": 5}, report=True)
        printed = project.stdout + project.stderr
        assert ran(project.run()) == []
        for text in (f"input: {address.replace('field', 'absent')}\n", f"input: [{address}\n"):
            project.file.write_text(f"version: 1\noutput: out\n{text}")
            assert project.command() == 2
            printed += project.stderr
        server.shutdown()
    assert "/field.tif" in printed
    assert SECRET not in printed
    assert not [
        path for path in project.out.rglob("*") if path.is_file() and SECRET.encode() in path.read_bytes()
    ]
