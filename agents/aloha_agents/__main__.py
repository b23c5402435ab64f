import os
import sys

if sys.path[0] == os.getcwd() and not sys.flags.safe_path:
    del sys.path[0]  # `python -m` put it there, and `aloha-env` does not.

from aloha_agents.cli import main

sys.exit(main())
