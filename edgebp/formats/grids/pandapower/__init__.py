"""pandapower networks, in memory and in its JSON files.

pandapower works out the impedances, since it has many kinds of tap changer. But it also fuses buses
across closed switches and invents buses at open ones, and a meter must keep its place whatever the
switches do. So the impedances come from a copy in which everything is connected and nothing fused,
and the states from the network itself. `writer` goes the other way, with an estimate.

Noise-free readings give back the voltage phasors of `runpp` within 1e-6 p.u. on `mv_oberrhein`, the
CIGRE networks, and every kind of tap changer and shunt (`tests/formats/test_pandapower_ac.py`). On
`example_multivoltage` they differ by 1.2e-5 p.u., and magnitudes by 7e-7, because 120 MW pass
through ten switches in a row, across which pandapower drops no angle. With those as impedances of
1e-6 p.u. in pandapower too, the two agree within 1e-8.
"""

from edgebp.formats.grids.pandapower.document import read_json
from edgebp.formats.grids.pandapower.network import from_pandapower

__all__ = ["from_pandapower", "read_json"]
