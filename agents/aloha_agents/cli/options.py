"""The commands and their flags. Those of tasks, networks and training come from the options' declarations."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Literal, NamedTuple

from aloha_agents.cli.flag_values import Flag
from aloha_agents.recipes.recipe import OTHER_NAMES, training_options
from aloha_baselines.benchmark.protocol import GRID_EPISODES, TEST_EPISODES
from aloha_env import Network, checks
from aloha_env.core.registry import all_task_options
from aloha_env.options import Option, declared_options
from aloha_env.tasks import MAIN_TASK, Task

Flags = dict[str, Flag]
# As the value of rician_k, it stands for the estimate from the nodes file.
FROM_LOG = "log"
NETWORK_OPTIONS = {name: option for name, option in declared_options(Network).items() if name != "bursts"}

CONFIG = {"config": Flag("path", "A TOML file of these options. Flags win over it.")}
NODES_FILE = {
    "nodes": Flag("path", "A CSV file of SNRs in dB: a row for each node, or a log of uplinks."),
    "device_column": Flag("text", "The column of that file whose rows are merged into one node, or none."),
    "count_column": Flag("text", "The column of that file that says how many nodes a row stands for."),
    "gateway": Flag("text", "The receiver whose rows to read, if that file has several, or all."),
    "snr_column": Flag("text", "The column of that file that holds the SNR, if several could."),
}
_TASK = {"task": Flag("text", f"A task's id, or module:Id for your own. [default: {MAIN_TASK}]")}
_SEED = {"seed": Flag("number", "The random seed. [default: 0]")}
_EPISODES = {"episodes": Flag("number", f"The number of test episodes. [default: {TEST_EPISODES}]")}
_VALIDATION = {"validation": Flag("switch", "Play validation episodes instead. Use it while you tune.")}
_TUNED = {"tuned": Flag("path", "Settings for the baselines, as written by aloha-env tune.")}
_TRUST = {"trust_pickle": Flag("switch", "Open a Stable-Baselines3 zip, which runs code from it.")}
_JOBS = {"jobs": Flag("number", "The number of local processes. [default: all cores]")}
_CLUSTER = _JOBS | {"scheduler": Flag("text", "The address of a Dask scheduler to use instead.")}
_OVERWRITE = {"overwrite": Flag("switch", "Replace what aloha-env wrote there earlier.")}
_JSON = {"json": Flag("switch", "Print JSON.")}
_QUIET = {"quiet": Flag("switch", "Show no progress bar. A pipe or a file never gets one.")}
_BURST = {"burst": Flag("number", "START DURATION of a 3GPP burst, in slots. More pairs may follow.", "+")}
_BACKOFF = {
    "cutoff_phase": Flag("number", "The cutoff phase K of the backoff. [default: 0]"),
    "backoff_ratio": Flag("number", "q_(i+1)/q_i up to the cutoff phase. [default: 0.5]"),
    "backoff": Flag("number", "Any shape q_i/q_0 instead, such as 1 0.5 0.1.", "+"),
}
_SOURCE = {"source": "A run's folder, a policy file, module:name, or the task id of a shipped agent."}


def declared_flags(options: Mapping[str, Option], with_defaults: bool = True) -> Flags:
    """A flag for each option. The nodes file offers one more value for the Rician factor."""
    flags = {name: Flag.declared(option, with_defaults) for name, option in options.items()}
    if "rician_k" in flags:
        plain = flags["rician_k"]
        text = f"{plain.help} Give {FROM_LOG} to estimate it from the uplinks of --nodes."
        flags["rician_k"] = plain._replace(help=text, keywords={**plain.keywords, FROM_LOG: FROM_LOG})
    return flags


def did_you_mean(word: str, names: Collection[str], spell: Callable[[str], str] = str) -> str:
    """A question that names the option most like an unknown flag or key, or "" if none is like it."""
    name = word[:80].lstrip("-").partition("=")[0].replace("-", "_")
    return checks.nearest(spell(OTHER_NAMES.get(name, name)), map(spell, names))


class Command(NamedTuple):
    """What a command takes.

    Attributes:
        summary: what it does.
        own: the flags that are not declared elsewhere.
        declared: whose options are its flags too.
        positionals: the help of each argument that has no flag.
    """

    summary: str
    own: Flags
    declared: tuple[Literal["network", "task", "training"], ...] = ()
    positionals: Mapping[str, str] = {}

    def flags(self, tasks: Sequence[Task] = ()) -> Flags:
        """All of its flags. Where tasks declare one name differently, the first of the given `tasks` decides."""
        flags: Flags = {}
        if "network" in self.declared:
            flags |= declared_flags(NETWORK_OPTIONS) | NODES_FILE
        if "task" in self.declared:
            options = all_task_options()
            for task in reversed(tasks):
                options |= task.declared_options()
            flags |= declared_flags(options) | NODES_FILE
        if "training" in self.declared:
            flags |= declared_flags(training_options())
        return flags | self.own | CONFIG


COMMANDS = {
    "train": Command(
        "Train an agent, then judge it against the optimum.",
        {
            **_TASK,
            "recipe": Flag(
                "text",
                "asymmetric, mappo, general, ppo, sac, dqn, a task's ppo-memory, or your own. [default: the task's]",
            ),
            "out": Flag("path", "The run's folder. [default: runs/TASK]"),
            **_SEED,
            "seeds": Flag("number", "Train one run for each seed, into OUT/seed-N.", "+"),
            "resume": Flag("switch", "Continue from the last checkpoint."),
            **(_OVERWRITE | _EPISODES | _CLUSTER | _QUIET),
        },
        ("task", "training"),
    ),
    "evaluate": Command(
        "Judge a trained agent on unseen networks.",
        {
            "task": Flag("text", "A task's id, or module:Id for your own. [default: the agent's]"),
            **(_EPISODES | _VALIDATION | _TUNED | _TRUST | _JSON | _QUIET),
        },
        ("task",),
        _SOURCE,
    ),
    "benchmark": Command(
        "Compare agents and baselines, and write tables and a report.",
        {
            "tasks": Flag("text", "Ids or module:Id. [default: all, or those of the given runs]", "+"),
            "policies": Flag("text", "[NAME=] shipped, baselines, a baseline, a run's folder or module:name.", "+"),
            "out": Flag("path", "The folder for the results. [default: results/benchmark]"),
            **(_EPISODES | _VALIDATION),
            "grid_episodes": Flag("number", f"The episodes for each point of a grid. [default: {GRID_EPISODES}]"),
            "all_baselines": Flag("switch", "Show the minor baselines and every oracle in the tables too."),
            "standard": Flag("switch", "Ignore the task options that the given runs were trained with."),
            **(_TUNED | _CLUSTER | _TRUST | _OVERWRITE | _QUIET),
        },
        ("task",),
    ),
    "tune": Command(
        "Tune the baselines for a task, before you compare an agent with them.",
        {
            **_TASK,
            "baselines": Flag("text", "Their names. [default: all that have settings]", "+"),
            "out": Flag("path", "The file to write. [default: tuned.json]"),
            "tuned": Flag("path", "An earlier file to start from and add to."),
            "generations": Flag("number", "The rounds of the search, each with 10 candidates. [default: 20]"),
            "episodes": Flag("number", "The validation episodes for each candidate. [default: 64]"),
            **(_CLUSTER | _OVERWRITE | _QUIET),
        },
        ("task",),
    ),
    "optimum": Command(
        "Say what to set for a network, by formula or by a search on the simulator.",
        {
            "fairness_floor": Flag("number", "The least Jain index of the nodes' throughputs."),
            "search": Flag("switch", "Search on the simulator, even where there is a formula."),
            **(_BACKOFF | _BURST | _SEED | _JSON | _QUIET),
        },
        ("network",),
    ),
    "simulate": Command(
        "Run a network at one setting, and print measured beside predicted.",
        {
            "threshold": Flag("number", "The linear SINR threshold, mu. [default: the paper's optimum]"),
            "transmit_probs": Flag("number", "q_0 .. q_K, or q_0 alone with a backoff shape.", "+"),
            **(_BACKOFF | _BURST),
            "slots": Flag("number", "The slots to measure. [default: 1e6]"),
            "warmup_slots": Flag("number", "The slots to play first. [default: enough to reach the steady state]"),
            "fairness_window": Flag("number", "The slots in a window of the fairness index. [default: 1000]"),
            **(_SEED | _JSON | _QUIET),
        },
        ("network",),
    ),
    "figures": Command(
        "Redraw the paper's Figures 3-9, and three more.",
        {
            "only": Flag("any", "Some of 3 4 5 6 7 8 9 approximation sic channel.", "+"),
            "out": Flag("path", "The folder. [default: figures]"),
            "slots": Flag("number", "The slots for each marker. The paper has 1e8. [default: 1e6]"),
            **(_SEED | _JOBS | _OVERWRITE | _QUIET),
        },
    ),
    "export": Command(
        "Write an agent as a Stable-Baselines3 zip.", _OVERWRITE, positionals=_SOURCE | {"zip": "The file to write."}
    ),
}
