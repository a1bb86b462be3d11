"""echo.py PORT: stores what is PUT, and answers a GET with it."""
import http.server
import sys

files: dict[str, bytes] = {"/generation": b"first"}


class Store(http.server.BaseHTTPRequestHandler):
    def do_PUT(self) -> None:
        files[self.path] = self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response_only(204)
        self.end_headers()

    def do_GET(self) -> None:
        self.send_response_only(200)
        self.end_headers()
        self.wfile.write(files[self.path])


http.server.ThreadingHTTPServer.request_queue_size = 64
http.server.ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Store).serve_forever()
