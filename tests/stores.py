"""Object stores on loopback: moto for S3, and a small stand-in for reading from Google Cloud Storage."""

import json
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from programs import free_ports, serving


@contextmanager
def s3_client(monkeypatch):
    """A client of a server that has the empty bucket `bucket`, and that the environment points to."""
    import boto3

    (port,) = free_ports(1)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "test")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    server = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with serving(server, port, stderr=subprocess.DEVNULL):
        client = boto3.session.Session().client("s3")
        client.create_bucket(Bucket="bucket")
        yield client


@contextmanager
def answering(answer):
    """The address of a server whose `answer(path, query, headers)` gives a status and a body."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlsplit(self.path)
            status, body = answer(unquote(url.path), dict(parse_qsl(url.query)), self.headers)
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class GoogleBucket:
    """Answers for the bucket `bucket`, and counts the bytes of its `objects` that it has `sent`."""

    def __init__(self):
        self.objects = {}
        self.sent = 0

    def answer(self, path, query, headers):
        bucket, name = re.search(r"/b/([^/]+)(?:/o/?(.*))?", path).groups()
        if bucket != "bucket" or (name and name not in self.objects):
            return 404, b'{"error": {"code": 404, "message": "The specified bucket does not exist."}}'
        if not name:
            prefix = query.get("prefix", "")
            names = [name for name in self.objects if name.startswith(prefix)]
            if "delimiter" in query:
                names = [name for name in names if "/" not in name.removeprefix(prefix)]
            return 200, json.dumps({"items": list(map(self._described, names))}).encode()
        if query.get("alt") != "media":
            return 200, json.dumps(self._described(name)).encode()
        first, last = re.findall(r"\d+", headers.get("Range", "0-999999999"))
        data = self.objects[name][int(first) : int(last) + 1]
        self.sent += len(data)
        return 206, data

    def _described(self, name):
        return {"name": name, "size": len(self.objects[name]), "updated": "2026-01-05T00:00:00.000Z"}
