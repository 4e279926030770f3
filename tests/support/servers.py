"""Servers on loopback that fail on request: one of files, and moto's S3."""

import hashlib
import http.server
import logging
import re
import threading
from contextlib import contextmanager
from email.utils import formatdate
from urllib.parse import unquote, urlsplit

import pytest
import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

SECRET = "not-a-real-secret"
DROP = "drop"  # in the place of a status: the connection closes half-way through the body


class Site:
    """`fault(path, headers)` gives the status to fail with, or None. `requests` lists them as they come."""

    def __init__(self, folder):
        self.folder, self.url, self.requests = folder, "", []
        self.fault, self.ranges, self.validator, self.absent = lambda *_: None, True, "ETag", 404

    def fail(self, pattern, status, times=None, after=0):
        """Fail requests for paths that match, `after` some have succeeded."""
        seen = []

        def fault(path, _):
            if not re.search(pattern, path):
                return None
            seen.append(path)
            return status if after < len(seen) and (times is None or len(seen) <= after + times) else None

        self.fault = fault
        return seen


class _Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        site = self.server.site
        site.requests.append((self.path, self.headers))
        file, fault = site.folder / unquote(urlsplit(self.path).path[1:]), site.fault(self.path, self.headers)
        if fault not in (None, DROP) or not file.is_file():
            return self.send_error(site.absent if fault in (None, DROP) else fault)
        content = body = file.read_bytes()
        span = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")) if site.ranges else None
        if span:
            body = content[int(span[1]) : int(span[2] or len(content)) + 1]
            if not body:
                return self.send_error(416)
        self.send_response(206 if span else 200)
        if span:
            self.send_header(
                "Content-Range", f"bytes {span[1]}-{int(span[1]) + len(body) - 1}/{len(content)}"
            )
        marks = {"ETag": hashlib.sha1(content).hexdigest(), "Last-Modified": formatdate(file.stat().st_mtime)}
        if site.validator:
            self.send_header(site.validator, marks[site.validator])
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault == DROP else body)


@contextmanager
def serving(server):
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()


@contextmanager
def web_site(folder):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    server.site, server.handle_error = Site(folder), lambda *_: None  # a client may hang up early
    with serving(server) as server.site.url:
        yield server.site


@contextmanager
def s3_site():
    """The environment points at it, with dummy keys. Its faults are pairs of a status and S3's code."""
    site, moto, turns = Site(None), DomainDispatcherApplication(create_backend_app), threading.Lock()

    def application(environ, respond):
        headers = {name[5:].lower(): value for name, value in environ.items() if name.startswith("HTTP_")}
        request = f"{environ['REQUEST_METHOD']} {environ['PATH_INFO']}"
        site.requests.append((request, headers))
        if fault := site.fault(request, headers):
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            respond(f"{fault[0]} Failed", [("Content-Type", "application/xml")])
            body = f"<Error><Code>{fault[1]}</Code><Message>On purpose.</Message></Error>"
            return [] if request.startswith("HEAD") else [body.encode()]
        with turns:  # S3's conditional writes are atomic, and moto's are not
            return list(moto(environ, respond))

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    with serving(server) as site.url, pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3", "AWS_NO_SIGN_REQUEST"):
            patch.delenv(name, raising=False)
        for name, value in {
            "AWS_ENDPOINT_URL": site.url,
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "CPL_AWS_AUTODETECT_EC2": "NO",
            "AWS_MAX_ATTEMPTS": "1",
            "SNNPL_RETRY_SECONDS": "0.01",
        }.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        yield site
        s3fs.S3FileSystem.clear_instance_cache()
