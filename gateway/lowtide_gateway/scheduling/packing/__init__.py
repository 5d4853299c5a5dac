"""Many jobs at once, under limits on what may run together on each grid. Arrays only.

`packer` runs the stages. `search` finds a good solution of any size, guided by the prices from `relaxation`, which
also bound its gap. The `milp_` modules improve or prove it if the batch is small, and `pause_removal` tidies it.
"""

from lowtide_gateway.scheduling.packing.capacity import CapacityProfile
from lowtide_gateway.scheduling.packing.packer import pack
from lowtide_gateway.scheduling.packing.problem import Commitment, Limit, Packing, Placement, Task

__all__ = ["CapacityProfile", "Commitment", "Limit", "Packing", "Placement", "Task", "pack"]
