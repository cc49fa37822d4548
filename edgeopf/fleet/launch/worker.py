"""A bus's process in a solve over MQTT: `python -m edgeopf.fleet.launch.worker METHOD`.

It says when its code is loaded, and is given its job once all have. Otherwise the first processes
would wait on a broker that the last ones, still loading, leave no time to answer.
"""

import os
import sys
from typing import cast

from edgeopf._core import agent_type
from edgeopf.node import once
from edgeopf.view import Method

if __name__ == "__main__":
    agent_type(cast(Method, sys.argv[1]))
    print('{"event": "loaded"}', flush=True)
    os._exit(once.main())
