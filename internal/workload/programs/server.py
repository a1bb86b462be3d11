"""A threaded HTTP server on loopback, and its client. Each of a pool of threads renders large
reports now and then, and a little of each stays in a cache."""
import http.client
import http.server
import threading

cache: list[bytes] = []


class Reports(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        rows = [b"%d," % i * (100 + i % 200) for i in range(int(self.path[1:]))]
        cache.extend(row + b"." for row in rows[::-2000])
        body = b"%d" % sum(map(len, rows))
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))


server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Reports)
threading.Thread(target=server.serve_forever, daemon=True).start()
connections = [http.client.HTTPConnection("127.0.0.1", server.server_port) for _ in range(8)]
for request in range(300):
    connection = connections[request % len(connections)]
    connection.request("GET", "/500" if request % 13 else "/20000")
    connection.getresponse().read()
