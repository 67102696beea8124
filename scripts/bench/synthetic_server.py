"""Serves a Llama of any size whose weights are made up as they are sent.

synthetic_server.py PORT CONFIG_JSON
"""

import json
import random
import re
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from shapes import safetensors_header

CONFIG = sys.argv[2].encode()
HEADER, WEIGHT_BYTES = safetensors_header(json.loads(CONFIG))
SIZE = len(HEADER) + WEIGHT_BYTES

# A prime number of small bf16 values of either sign, so that no two rows near each other are alike.
random.seed(0)
PATTERN = memoryview(
    b"".join(bytes([random.randrange(256), random.choice([0x3C, 0xBC])]) for _ in range(262_139))
)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def start(self, status: int, length: int, **headers: str) -> None:
        self.send_response(status)
        for name, value in (headers | {"Content_Length": str(length), "ETag": '"1"'}).items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()

    def do_GET(self) -> None:
        if self.path != "/model.safetensors":
            body = CONFIG if self.path == "/config.json" else b""
            self.start(200 if body else 404, len(body))
            self.wfile.write(body)
            return
        first, last = map(int, re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"]).groups())
        end = min(last + 1, SIZE)
        self.start(206, end - first, Content_Range=f"bytes {first}-{end - 1}/{SIZE}")
        self.wfile.write(HEADER[first:end])
        position = max(first, len(HEADER))
        while position < end:
            piece = PATTERN[(position - len(HEADER)) % len(PATTERN) :][: end - position]
            self.wfile.write(piece)
            position += len(piece)

    def log_message(self, *_: object) -> None:
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, *_: object) -> None:
        """Rex hangs up on what it was fetching ahead."""


if __name__ == "__main__":
    Server(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
