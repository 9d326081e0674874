"""The server under the network emulators."""

import socket

import pytest

from irsctl_drivers.emulators.tcp import HOST, LoopbackServer


class Echo(LoopbackServer):
    def serve(self, connection):
        while data := connection.recv(64):
            connection.sendall(data)
            self.pause(200 if data == b"sleep" else 0)


def connect(server):
    return socket.create_connection((HOST, server.port), timeout=20)


def test_stop_ends_even_a_paused_client_and_start_takes_the_same_port():
    with Echo() as server, connect(server) as client:
        port = server.port
        client.sendall(b"sleep")
        assert client.recv(64) == b"sleep"
        server.stop()
        assert client.recv(64) == b""
        with pytest.raises(ConnectionRefusedError):
            connect(server)
        server.start()
        with connect(server) as again:
            again.sendall(b"hello")
            assert (server.port, again.recv(64)) == (port, b"hello")


def test_a_server_that_is_away_hangs_up_on_new_clients():
    with Echo() as server:
        server.go_away(200)
        with connect(server) as client:
            assert client.recv(64) == b""
