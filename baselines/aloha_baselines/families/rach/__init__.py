"""The baselines of the random-access channel. Tables list them in this order."""

from functools import partial

from aloha_baselines.families.rach import admission, barring, idle_grants, returns
from aloha_baselines.registry import register_built_in, register_shipped_settings
from aloha_baselines.settings import for_task
from aloha_env.families.rach.task import RachTask

_RACH, _LTE = "SlottedAlohaRach-v0", "SlottedAlohaLte-v1"


def _has_no_long_timer(task: RachTask) -> bool:
    return not admission.has_long_timer(task)


def register_rach_baselines() -> None:
    """Options turn either task into the other, so both have all baselines. Each plays the barring that it suits."""
    register_shipped_settings("aloha_baselines.families.rach")
    register = partial(register_built_in, tasks=[_RACH, _LTE])

    ideal = partial(register, adapt=for_task, suits=barring.suits_backlog_barring)
    ideal(
        "oracle-backlog",
        barring.KnownBacklog,
        kind="oracle",
        settings=barring.BarringSettings(),
        tuned_as=(_RACH, "oracle-backlog"),
    )
    ideal("backlog", barring.BacklogFilter, settings=barring.BacklogFilterSettings(), tuned_as=(_RACH, "backlog"))

    timed = partial(register, adapt=for_task, suits=admission.has_long_timer)
    timed(
        "oracle-returns",
        admission.KnownBurst,
        kind="oracle",
        settings=admission.AdmissionSettings(),
        tuned_as=(_LTE, "oracle-returns"),
    )
    timed("returns", returns.ReturnsFilter, settings=returns.ReturnsFilterSettings(), tuned_as=(_LTE, "returns"))
    timed(
        "idle-grants",
        idle_grants.IdleGrants,
        settings=idle_grants.IdleGrantsSettings(),
        tuned_as=(_LTE, "idle-grants"),
    )

    fixed = partial(register, "fixed", barring.FixedBarring, kind="fixed")
    fixed(settings=barring.FixedBarringSettings(0.004), suits=_has_no_long_timer, tuned_as=(_RACH, "fixed"))
    fixed(settings=barring.FixedBarringSettings(0.5), suits=admission.has_long_timer, tuned_as=(_LTE, "fixed"))
    register("no-barring", barring.FixedBarring, kind="fixed")
