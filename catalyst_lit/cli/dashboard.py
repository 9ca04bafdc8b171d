"""catalyst-dashboard saves our workspace to a W&B project, as a new view beside those that it has."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from catalyst_lit.cli.errors import command
from catalyst_lit.errors import CatalystError


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="catalyst-dashboard", description=__doc__)
    parser.add_argument("--entity", help="your user or team; the default is wandb's own")
    parser.add_argument("--project", help="the default is wandb's own, else catalyst-lit")
    asked = parser.parse_args(arguments)
    with command():
        print(f"Saved the dashboard: {save(asked.entity, asked.project)}")


def save(entity: str | None, project: str | None) -> str:
    """Save the workspace, and return its address."""
    from catalyst_lit.training.loggers import PROJECT, import_wandb

    wandb = import_wandb()
    from catalyst_lit.experiments.dashboard import workspace

    try:
        settings = wandb.setup().settings
        if settings.mode != "online" or not wandb.login(prompt=False, verify=False):
            raise CatalystError(
                f"A dashboard is saved on {settings.base_url}, which needs a key and the online "
                "mode. Run `wandb login`, and leave WANDB_MODE unset."
            )
        entity = entity or settings.entity or wandb.Api().default_entity
        return workspace(entity, project or settings.project or PROJECT).save().url
    except (wandb.Error, ValueError) as error:
        raise CatalystError(
            f"W&B has not saved the dashboard: {str(error).rstrip('.')}. Check the connection, "
            "the key and --entity, and that the project has a run."
        ) from error
