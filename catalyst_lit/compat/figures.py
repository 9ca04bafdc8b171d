"""Now `catalyst_lit.experiments.figures`."""

from catalyst_lit.experiments.figures import (
    FIGURES,
    angles_by_lambda,
    check_figures,
    draw,
    peer_curves,
    spread_moons,
    two_moons,
)
