"""Draw the README's figure: `python -m benchmarks.overview`."""

import dataclasses
from pathlib import Path

import numpy as np
import numpyro.distributions as dist

import jenkf
from jenkf.plot import canvas
from jenkf.plot.predictive import draw_fit, predictive_bands
from jenkf.plot.progress import draw_learning
from jenkf.plot.selection import true_values

PATH = Path(__file__).parents[1] / "docs" / "figures" / "overview.png"


def main():
    problem, data, truth = jenkf.examples.lorenz(observe="y")
    # The paper's prior lies up to four sd from the truth, which holds the estimates away from it.
    prior = {"alpha": dist.Normal(8, 3), "beta": dist.Normal(2, 1), "rho": dist.Normal(25, 5)}
    result = jenkf.sample(dataclasses.replace(problem, prior=prior), data, key=0)

    figure = canvas.new_figure(9.5, 4.2)
    left, right = figure.subfigures(1, 2, width_ratios=[1.15, 1])
    fit_axes, learning_axes = [left.subplots()], list(right.subplots(3, sharex=True))
    times = np.linspace(0, data.times[-1], 250)
    draw_fit(fit_axes, data, [0], predictive_bands(result, times, 0, None, None))
    draw_learning(learning_axes, result, [0, 1, 2], true_values(result, truth))
    for axes, title in (
        (fit_axes, "Lorenz 63, from 50 noisy values of one variable"),
        (learning_axes, "Its three constants, as the rows arrive"),
    ):
        for ax in axes:
            canvas.tidy(ax)
        axes[0].set_title(title, fontsize=10)
        axes[0].figure.legend(
            *axes[0].get_legend_handles_labels(),
            loc="outside lower center", ncols=5, frameon=False, fontsize=8, columnspacing=1,
        )  # fmt: skip
    figure.savefig(PATH, dpi=130, pil_kwargs={"optimize": True})


if __name__ == "__main__":
    main()
