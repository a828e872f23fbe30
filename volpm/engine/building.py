"""Neither PyTensor's graphs nor the table of nodes may be built from two threads at once."""

import os
import threading

BUILDING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=BUILDING.acquire, after_in_parent=BUILDING.release, after_in_child=BUILDING.release
    )
