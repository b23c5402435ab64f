import sys

from aloha_agents.cli import main

sys.exit(main())
