"""Write a scenario as TOML, for a study that hands the user one to run."""

import tomli_w

from ..scenario import Scenario


def scenario_toml(scenario: Scenario, comment: str) -> str:
    """The keys that are not at their defaults, with absolute paths, under a comment of one line."""
    keys = scenario.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
    return f"# {comment}\n\n{tomli_w.dumps(keys)}"
