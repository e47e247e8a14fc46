"""One ICE agent without SIP, for the lab: `python -m tests.lab.ice_peer KIND ROLE [OPTION...]`.

It prints its description as a line of JSON and reads the peer's. Then on each component it sends
its name and the component's number again and again, and prints the first datagram that it gets.
"""

import asyncio
import ctypes
import json
import os
import sys
import threading
import time
from ctypes import POINTER, byref, c_char_p, c_int, c_uint, c_void_p
from functools import cache, partial

LIBNICE = "libnice.so.10"


def exchange(ufrag, password, candidates):
    print(json.dumps({"ufrag": ufrag, "password": password, "candidates": candidates}), flush=True)
    return json.loads(input())


def components_in(options):
    return range(1, int(options.get("components", 1)) + 1)


def report(component, data):
    print("component", component, "got", data.decode(), flush=True)


async def ours(controlling, options):
    from ice import Candidate, Credentials, Description, IceConfig
    from ice.aio import Transport

    config = IceConfig(
        tcp="tcp" in options,
        stun=options.get("stun", ()),
        dialect="ms-ice2" if "microsoft" in options else "rfc8445",
        udp="tcp" not in options,
    )
    components = components_in(options)
    async with Transport(config, initiating=controlling, components=len(components)) as transport:
        local = await transport.gather()
        remote = exchange(
            local.credentials.ufrag, local.credentials.password, list(map(str, local.candidates))
        )
        candidates = tuple(map(Candidate.parse, remote["candidates"]))
        await transport.connect(
            Description(Credentials(remote["ufrag"], remote["password"]), candidates)
        )
        for n in components:
            labels = (candidate.label for candidate in transport.selected(n))
            print("selected", n, *labels, transport.controlling, flush=True)
        await asyncio.gather(
            *(
                talk(n, partial(transport.send, b"sipua %d" % n, n), transport.receive(n))
                for n in components
            )
        )


async def aioice(controlling, options):
    import aioice

    stun = (options["stun"], 3478) if "stun" in options else None
    connection = aioice.Connection(ice_controlling=controlling, stun_server=stun, use_ipv6=False)
    await connection.gather_candidates()
    candidates = [candidate.to_sdp() for candidate in connection.local_candidates]
    if "mdns" in options:
        name, protocol = (
            aioice.mdns.create_mdns_hostname(),
            await aioice.mdns.create_mdns_protocol(),
        )
        await protocol.publish(name, connection.local_candidates[0].host)
        candidates = [candidates[0].replace(connection.local_candidates[0].host, name)]
    remote = await asyncio.to_thread(
        exchange, connection.local_username, connection.local_password, candidates
    )
    connection.remote_username, connection.remote_password = remote["ufrag"], remote["password"]
    # With a name, it gets no candidates, so only a check to that name can connect the two.
    for line in [] if "mdns" in options else remote["candidates"]:
        await connection.add_remote_candidate(aioice.Candidate.from_sdp(line))
    await connection.connect()
    await talk(1, lambda: asyncio.ensure_future(connection.send(b"aioice 1")), connection.recv())


async def talk(component, send, receiving):
    received = asyncio.ensure_future(receiving)
    received.add_done_callback(lambda _: report(component, received.result()))
    for _ in range(600):
        send()
        await asyncio.sleep(0.1)


class _List(ctypes.Structure):
    pass


_List._fields_ = [("data", c_void_p), ("next", POINTER(_List))]


@cache
def _library():
    return ctypes.CDLL(LIBNICE)


def call(name, *arguments, returns=c_int):
    function = getattr(_library(), name)
    function.restype = returns
    result = function(*arguments)
    return c_void_p(result) if returns is c_void_p else result


def _local_candidates(agent, stream, component):
    item = call("nice_agent_get_local_candidates", agent, stream, component, returns=POINTER(_List))
    while item:
        candidate = c_void_p(item[0].data)
        line = call("nice_agent_generate_local_candidate_sdp", agent, candidate, returns=c_char_p)
        yield line.decode()
        item = item[0].next


def _set_remote_candidates(agent, stream, component, lines):
    theirs = None
    for line in lines:
        if int(line.split()[1]) == component:
            text = f"a=candidate:{line}".encode()
            candidate = call(
                "nice_agent_parse_remote_candidate_sdp", agent, stream, text, returns=c_void_p
            )
            theirs = call("g_slist_append", theirs, candidate, returns=c_void_p)
    call("nice_agent_set_remote_candidates", agent, stream, component, theirs)


def libnice(controlling, options):
    def on(signal, callback):
        call("g_signal_connect_data", agent, signal, callback, None, None, 0)

    context = call("g_main_context_default", returns=c_void_p)
    agent = call(
        "nice_agent_new_full",
        context,
        5 if "microsoft" in options else 0,
        int("regular" in options),
        returns=c_void_p,
    )
    tcp = "tcp" in options
    properties = {
        "upnp": 0,
        "controlling-mode": int(controlling),
        "ice-tcp": int(tcp),
        "ice-udp": int(not tcp),
    }
    if "stun" in options:
        properties["stun-server"] = options["stun"].encode()
    for name, value in properties.items():
        call("g_object_set", agent, name.encode(), value, None)
    components, gathered, heard_on = components_in(options), threading.Event(), set()
    stream = call("nice_agent_add_stream", agent, len(components))

    @ctypes.CFUNCTYPE(None, c_void_p, c_uint, c_uint, c_uint, c_void_p, c_void_p)
    def receive(_agent, _stream, component, size, data, _):
        # libnice hands over the STUN messages of a format that it does not know.
        if component not in heard_on and ctypes.string_at(data, size)[0] > 3:
            heard_on.add(component)
            report(component, ctypes.string_at(data, size))

    done = ctypes.CFUNCTYPE(None)(gathered.set)
    on(b"candidate-gathering-done", done)
    for component in components:
        call("nice_agent_attach_recv", agent, stream, component, context, receive, None)
    loop = call("g_main_loop_new", context, 0, returns=c_void_p)
    threading.Thread(target=call, args=("g_main_loop_run", loop), daemon=True).start()
    call("nice_agent_gather_candidates", agent, stream)
    gathered.wait()
    ufrag, password = c_char_p(), c_char_p()
    call("nice_agent_get_local_credentials", agent, stream, byref(ufrag), byref(password))
    candidates = [line for n in components for line in _local_candidates(agent, stream, n)]
    remote = exchange(ufrag.value.decode(), password.value.decode(), candidates)
    call(
        "nice_agent_set_remote_credentials",
        agent,
        stream,
        remote["ufrag"].encode(),
        remote["password"].encode(),
    )
    for component in components:
        _set_remote_candidates(agent, stream, component, remote["candidates"])
    for _ in range(600):
        for component in components:
            data = b"libnice %d" % component
            call("nice_agent_send", agent, stream, component, len(data), data)
        time.sleep(0.1)
    os._exit(0)


if __name__ == "__main__":
    kind, role, *words = sys.argv[1:]
    agent = {"ours": ours, "aioice": aioice, "libnice": libnice}[kind]
    asyncio.run(agent(role == "controlling", dict(word.partition("=")[::2] for word in words)))
