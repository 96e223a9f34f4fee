"""A demonstration: fit a gravity model to real flights, print it, and write its maps."""

from __future__ import annotations

import matplotlib
import matplotlib.pyplot as plt

from . import datasets, plot
from .inputs.flows import Flows
from .models.gravity.entry import gravity


def _save(name: str) -> None:
    plt.savefig(name, dpi=150, bbox_inches="tight")
    print(f"Wrote {name}")


def main() -> None:
    matplotlib.use("Agg")
    states, trips = datasets.us_flights()
    flows = Flows(trips, states, absent="zero")
    fit = gravity("flights ~ log(o_population) + log(d_population) + log(distance) + intra", flows, family="negbin")
    print(fit.summary)
    print("\nImpacts, as elasticities\n")
    print(fit.impacts(scale="elasticity", seed=0).round(4).to_string(), end="\n\n")
    plot.flows(flows)
    _save("flights_map.png")
    fit.plot()
    _save("flights_model.png")


if __name__ == "__main__":
    main()
