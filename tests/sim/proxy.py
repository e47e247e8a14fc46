"""A registrar and forking proxy that record-routes, and reaches each phone over its own flow."""

from sipua.config import SipConfig
from sipua.net.stack import Stack
from sipua.sip.message import Response


class Proxy:
    """`rewrite` may change each request and response in place. `seen` has what was forwarded."""

    def __init__(self, env):
        self.rewrite = lambda message: None
        self.seen = []
        self.bindings = {}
        self._parties = {}  # the flow of each (Call-ID, tag)
        self._route = f"<sip:{env.network.ip};lr>"
        self.stack = Stack(
            env, SipConfig(listen=f"{env.network.ip}:5060", keepalive=0), None, self._receive
        )
        self.stack.transports.open()

    def requests(self, *methods):
        return [m for m in self.seen if getattr(m, "method", None) in methods]

    def _receive(self, received):
        request = received.request
        self._parties[request.call_id, request.sender.tag] = received.flow
        if request.method == "REGISTER":
            self._register(received)
            return
        if request.recipient.tag:
            flows = [self._parties.get((request.call_id, request.recipient.tag))]
        else:
            flows = list(self.bindings.get(request.uri.user, {}).values())
        if not any(flows):
            received.respond(481 if request.recipient.tag else 404)
            return
        if request.method == "INVITE":
            received.respond(100)
        self._forward(received, flows)

    def _register(self, received):
        request = received.request
        bindings = self.bindings.setdefault(request.recipient.uri.user, {})
        for contact in request.addresses("contact"):
            if "0" in (request.get("expires"), contact.parameter("expires")):
                bindings.pop(contact.uri, None)
            else:
                bindings[contact.uri] = received.flow
                received.flow.hold(self)
        received.respond(200, [("Expires", request.get("expires"))])

    def _forward(self, received, flows):
        request = received.request.copy()
        request.set("Route")
        if not request.recipient.tag:
            request.add("Record-Route", self._route)
        self.rewrite(request)
        self.seen.append(request)
        open_branches = {}

        def cancel(_=None):
            for branch, flow in list(open_branches.items()):
                cancellation = branch.companion("CANCEL", branch.get("to"))
                self.stack.send(cancellation, cancellation.encode(), flow, lambda _: None)

        def respond(branch, flow, response):
            if response.recipient.tag:
                self._parties.setdefault((response.call_id, response.recipient.tag), flow)
            if response.is_final and open_branches.pop(branch, None) and response.is_success:
                cancel()
            if response.status == 100 or (response.status >= 300 and open_branches):
                return
            relayed = Response(response.status, response.reason, response.headers, response.body)
            relayed.set("Via", *received.request.get_all("via"))
            self.rewrite(relayed)
            self.seen.append(relayed)
            received.send(relayed)

        received.when_cancelled(cancel)
        for flow in flows:
            branch = request.copy()
            self.stack.stamp(branch, flow)
            if request.method == "ACK":
                flow.send(branch.encode())
            else:
                open_branches[branch] = flow
                self.stack.send(
                    branch, branch.encode(), flow, lambda r, b=branch, f=flow: respond(b, f, r)
                )
