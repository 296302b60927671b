"""Small RDDL problems, written in a test and loaded by jaxupo and by pyRDDLGym's simulator."""

import jaxupo
from scripts.rddl_survey import Reference

GO = "go : {action-fluent, bool, default = false};"


def write(
    folder, fluents, cpfs, rules="", reward="0", facts="", start="", concurrent="pos-inf", many=1
):
    """The objects are a, b and c of type o, `many` of type n, and @lo, @mid and @hi of type e."""
    domain, instance = folder / "domain.rddl", folder / "instance.rddl"
    domain.write_text(f"""domain d {{
        types {{ o : object; n : object; e : {{@lo, @mid, @hi}}; }};
        pvariables {{ {fluents} }}; cpfs {{ {cpfs} }}; reward = {reward}; {rules} }}""")
    instance.write_text(f"""non-fluents f {{ domain = d;
        objects {{ o : {{a, b, c}}; n : {{{", ".join(f"n{at}" for at in range(many))}}}; }};
        {facts and f"non-fluents {{ {facts} }};"} }}
        instance i {{ domain = d; non-fluents = f; {start and f"init-state {{ {start} }};"}
        max-nondef-actions = {concurrent}; horizon = 5; discount = 1.0; }}""")
    return domain, instance


def load(folder, *parts, actions="auto", **more):
    domain, instance = write(folder, *parts, **more)
    return jaxupo.make(str(domain), instance=instance, actions=actions)


def load_both(folder, *parts, actions="auto", **more):
    return load(folder, *parts, actions=actions, **more), Reference(write(folder, *parts, **more))
