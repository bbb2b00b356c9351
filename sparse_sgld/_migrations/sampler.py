"""The sampler's state, from format 1 on."""

from typing import Any

Group = dict[str, Any]

# Keys that a group could hold to no effect, by the format from which they have one.
FIRST_HONOURED = dict.fromkeys(["prior_center", "pretrained"], 5) | dict.fromkeys(
    [
        *("weight_decay", "decoupled_weight_decay", "nesterov", "betas", "eps"),
        *("dampening", "maximize", "amsgrad", "differentiable", "capturable"),
    ],
    4,
)


def upgraded(head: dict[str, Any], groups: list[Group]) -> tuple[dict[str, Any], list[Group]]:
    """Return a header and its groups in format 7. Before 6 there were no roles."""
    version, plan = head["format_version"], head.get("plan")
    groups = [{x: g[x] for x in g if FIRST_HONOURED.get(x, 0) <= version} for g in groups]
    if version >= 6:
        return head, groups
    mode = "scheduled" if "initial_temperature" in groups[0] else "unplanned"
    if plan:
        mode = "obeying" if plan["obeys_lr"] else "planned"
        given = [group.get("given_lr", group["lr"]) for group in groups for _ in group["params"]]
        cycles = {"start": 0, "lead": 0, "cold_fall": 0.7, "warm_fall": 0.7, "warm_samples": 48}
        densities = [*plan["densities"], *[1.0] * len(given)][: len(given)]
        plan = plan | {"cycles": cycles | plan["cycles"], "densities": densities}
        plan["highest_lrs"] = given
    settings = {"fall_from": 1.0, "fall_step": 0, "fall_delay": 0.0} | head["settings"]
    missing: Group = {"roles": None, "padding": [], "fingerprints": [], "mode": mode}
    return missing | head | {"settings": settings, "plan": plan}, groups


def regrouped(head: dict[str, Any], stored: list[Group], live: list[Group]) -> list[Group]:
    """Return the `live` tensors in the checkpoint's groups.

    Up to format 3, `auto` made a group for each tensor. Such a run goes on with those groups,
    which its scheduler's state also expects.
    """
    singles: list[Group] = [
        {key: [group[key][index]] for key in ("params", "param_names") if key in group}
        for group in live
        for index in range(len(group["params"]))
    ]
    are_single = [len(group["params"]) for group in stored] == [1] * len(singles)
    return singles if head["format_version"] < 4 and are_single else live
