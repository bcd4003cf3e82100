"""What the two banana cases share: the choice of method, and the figure of a dispersion in a plane."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

import ocp

Params = dict[str, Any]

METHOD_RANGES = {
    "method": ("banana", "lincov"),
    "banana.form": ("active", "sampled", "integral"),
    "banana.rho": "[0, 1]",
}


def method(params: Params) -> ocp.ManeuverTargeting:
    return ocp.ManeuverTargeting(**({"form": "lincov"} if params["method"] == "lincov" else params["banana"]))


def draw_plane(
    problem: ocp.Problem,
    design: ocp.Design,
    plane: Any,
    samples: np.ndarray | None,
    *,
    faces: Sequence[tuple[np.ndarray, float]],
    labels: Sequence[str],
    sigmas: float,
    rho: float,
    ax: Any,
) -> None:
    """The samples of two outputs `plane`, their ellipse and banana, and the faces (n, b) of n . r <= b."""
    linear, bent = (
        ocp.uncertainty.propagate(
            problem.dynamics,
            problem.initial,
            design.times,
            design.controls,
            method=name,
            execution=cast(ocp.Gates, problem.execution),
            of=plane,
        )
        for name in ("lincov", "cut4")
    )
    if samples is not None:
        ax.plot(*samples[:5000].T, ".", color="#8A8A8A", markersize=2, alpha=0.5, label="samples")
    level = f"{sigmas:.3g} sigma"
    ax.plot(*linear.ellipse(sigmas=sigmas).points().T, "--", color="#0072B2", zorder=3, label=f"LinCov, {level}")
    ax.plot(*bent.banana(sigmas=sigmas, rho=rho).points().T, color="#D55E00", label=f"banana, {level}")
    ax.margins(0.12)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), xlabel=labels[0], ylabel=labels[1])
    reach = np.ptp(ax.get_xlim()) + np.ptp(ax.get_ylim())
    for i, (normal, bound) in enumerate(faces):
        n = np.asarray(normal) / np.linalg.norm(normal)
        foot = bent.mean + n * (bound / np.linalg.norm(normal) - n @ bent.mean)
        edge = foot + 2 * reach * np.outer([-1, 1], [-n[1], n[0]])
        outside = np.vstack([edge, edge[::-1] + (2 * reach + np.linalg.norm(foot - bent.mean)) * n])
        ax.fill(*outside.T, color="#009E73", alpha=0.12, linewidth=0)
        ax.plot(*edge.T, color="#009E73", linewidth=1, label=None if i else "constraints")
    ax.locator_params(nbins=6)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, fontsize="small", frameon=False)
