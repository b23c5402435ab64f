"""The same as `aloha-env train`."""

import sys

from aloha_agents.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
