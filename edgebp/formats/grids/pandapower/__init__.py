"""pandapower networks, in memory and in its JSON files.

pandapower works out the impedances, since it has many kinds of tap changer. But it also fuses buses
across closed switches and invents buses at open ones, and a meter must keep its place whatever the
switches do. So the impedances come from a copy in which everything is connected and nothing fused,
and the states from the network itself. `writer` goes the other way, with an estimate.
"""

from edgebp.formats.grids.pandapower.document import read_json
from edgebp.formats.grids.pandapower.network import from_pandapower

__all__ = ["from_pandapower", "read_json"]
