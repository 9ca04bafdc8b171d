"""The training commands of the light install, which may lack what they need."""

from __future__ import annotations

from catalyst_lit import light
from catalyst_lit.cli.errors import command


def train() -> None:
    with command():
        light.require("catalyst-train", *light.TRAINING)
    from catalyst_lit.cli.train import main

    main()


def sweep() -> None:
    with command():
        light.require("catalyst-sweep", *light.TRAINING)
    from catalyst_lit.cli.sweep import main

    main()
