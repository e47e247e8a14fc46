"""The boundary between an application and the cores, which may run on a thread of their own."""

from sipua.boundary.loops import Boundary as Boundary
from sipua.boundary.methods import application_side as application_side
from sipua.boundary.methods import public as public
from sipua.boundary.methods import reading as reading
