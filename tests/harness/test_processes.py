import socket

from sim_harness.links.processes import LOOPBACK, free_port


def test_a_free_port_is_given_out_once_and_a_server_can_take_it():
    ports = [free_port() for _ in range(400)]  # left to chance, some six would come twice
    assert len(set(ports)) == len(ports)
    with socket.create_server((LOOPBACK, ports[0])) as server:
        assert server.getsockname()[1] == ports[0]
