"""A call, as applications use it."""

from sipua.call.control import Call as Call
