"""A web server on loopback that can be told to fail, and a writer of COPC files to put on it."""

import re
import struct
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import product
from pathlib import Path

import laspy
import lazrs
import numpy as np


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self.do_GET()

    def do_GET(self):
        server, (name, _, query) = self.server, self.path[1:].partition("?")
        server.asked.append(name)
        fault, file = server.fault(name, len(server.asked)), server.folder / name
        time.sleep(server.delay + 2.5 * (fault == "stall"))
        if server.token not in query or not file.is_file() or isinstance(fault, int):
            return self._reply(fault or (404 if server.token in query else 403), b"", {})
        size, tag = file.stat().st_size, f'"{file.stat().st_mtime_ns}"'
        if self.headers.get("If-Match", tag) != tag:
            return self._reply(412, b"", {})
        wanted = fault != "whole" and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        start, last = (int(wanted[1]), min(int(wanted[2]), size - 1)) if wanted else (0, size - 1)
        with file.open("rb") as stored:
            stored.seek(start)
            data = stored.read(last + 1 - start)
        server.sent += len(data) * (self.command == "GET")
        headers = {"ETag": tag} | ({"Content-Range": f"bytes {start}-{last}/{size}"} if wanted else {})
        self.close_connection = fault == "drop"
        return self._reply(206 if wanted else 200, data, headers, len(data) // 2 if fault == "drop" else None)

    def _reply(self, status, data, headers, cut=None):
        with suppress(OSError):
            self.send_response(status)
            for name, value in (headers | {"Content-Length": len(data)}).items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(data[:cut] * (self.command == "GET"))


@contextmanager
def serving(folder):
    """`fault(name, number)` may give a status, "drop", "stall" or "whole". Each request must have the `token`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.folder, server.url = Path(folder).absolute(), f"http://127.0.0.1:{server.server_port}"
        server.asked, server.sent, server.delay, server.token, server.fault = [], 0, 0, "", lambda name, number: None
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def write_copc(path, cloud, level=4):
    """A copy of a cloud, with all its points in the nodes of one level."""
    data, coder = laspy.read(cloud), lazrs.LazVlr.new_for_compression(6, 0, True)
    header, half = data.header, float(np.max(data.header.maxs - data.header.mins)) / 2 + 0.01
    cells = ((data.xyz - header.mins) / (2 * half) * 2**level).astype(int)
    keys, node = np.unique(cells, axis=0, return_inverse=True)
    header.vlrs.insert(0, laspy.VLR("copc", 1, "", bytes(160)))
    header.vlrs.append(laspy.VLR("laszip encoded", 22204, "", coder.record_data()))
    header.are_points_compressed = True
    with Path(path).open("w+b") as file:
        header.write_to(file)
        start, compressor = file.tell(), lazrs.LasZipCompressor(file, coder)
        ordered = data.points.array[np.argsort(node, kind="stable")]
        compressor.compress_chunks([each.tobytes() for each in np.split(ordered, np.bincount(node).cumsum()[:-1])])
        compressor.done()
        file.seek(start)
        page, offset = b"", start + 8
        for key, (count, size) in zip(keys, lazrs.read_chunk_table(file, coder), strict=False):
            page, offset = page + struct.pack("<4iQii", level, *key, offset, size, count), offset + size
        for above in {(level - up, *(key >> up)) for key, up in product(keys, range(1, level + 1))}:
            page += struct.pack("<4iQii", *above, 0, 0, 0)
        end = file.seek(0, 2)
        file.write(struct.pack("<2x16sHQ32x", b"copc", 1000, len(page)) + page)
        file.seek(235)
        file.write(struct.pack("<QI", end, 1))
        file.seek(375 + 54)
        file.write(struct.pack("<5d2Q", *(header.mins + half), half, 1.0, end + 60, len(page)))
    return path
