"""Stands in for the internet: serves an exchange rate, and logs what it is asked."""

import socketserver


class Handler(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        request = self.rfile.readline()
        with open("requests.log", "ab") as log:
            log.write(request.replace(b"\r", b""))
        while self.rfile.readline().strip():
            pass
        if request:
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n1.25")


with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
    print(f"127.0.0.1:{server.server_address[1]}", flush=True)
    server.serve_forever()
