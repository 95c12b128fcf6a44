"""The report of a posterior."""

import pandas as pd

from epijax.inference.sample.posterior import Posterior
from epijax.model.trajectory import ECONOMIC, EPIDEMIC
from epijax.report import posterior_charts as charts
from epijax.report.document import Chart, Table

_MOST_ROWS = 40  # of estimates in the terminal
_HEADINGS = {
    "q05": "5%",
    "q95": "95%",
    "r_hat": "R-hat",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    "within_50": "in 50% band",
    "within_90": "in 90% band",
    "prior_within_90": "in prior's 90% band",
    "autocorrelation": "residual autocorrelation",
}


def posterior_lead(posterior: Posterior) -> str:
    table, data = posterior.to_frame(), posterior.problem.data
    chains, draws = next(iter(posterior.samples.values())).shape[:2]
    window = f"on the data from {data.start} to {data.end}"
    if posterior.method != "nuts":
        name = posterior.method.replace("laplace", "Laplace")
        return f"{draws:,} draws of the {name} approximation, {window}."
    return (
        f"{'Converged' if posterior.converged else 'Not converged'}: {chains} chain(s) of "
        f"{draws:,} NUTS draws {window}. R-hat is at most {table['r_hat'].max():.4f} and bulk ESS "
        f"at least {table['ess_bulk'].min():,.0f}, with {posterior.divergences} divergences."
    )


def posterior_blocks(posterior: Posterior, bands: pd.DataFrame) -> list[Table | Chart]:
    table = posterior.to_frame().round({"r_hat": 3, "ess_bulk": 0, "ess_tail": 0})
    checks = posterior.checks().round(2)
    blocks: list[Table | Chart] = [
        Chart(
            "Posterior predictive check",
            charts.plot_posterior(posterior),
            "The bands hold data replicated with the error model. The real ones should fit in.",
        ),
        Table(
            "Posterior",
            table.drop(columns=["prior", "mean"]).rename(columns=_HEADINGS).reset_index(),
            headline=len(table) <= _MOST_ROWS,
        ),
        Table("Predictive checks", checks.rename(columns=_HEADINGS).reset_index(), headline=True),
    ]
    for heading, outputs in _banded(posterior, list(bands["output"].unique())).items():
        if outputs:
            caption = "Uncertainty in the sampled parameters alone: the model is taken as given."
            blocks.append(Chart(heading, charts.plot_bands(bands, outputs), caption))
    blocks += [
        Chart("Posterior against prior", charts.plot_marginals(posterior)),
        Table("Priors", table[["prior"]].reset_index(), "Each is cut off at the value's bounds."),
        Chart(
            "Prior predictive check",
            charts.plot_prior_check(posterior),
            "Data replicated from the priors alone. Weak priors give wide bands.",
        ),
    ]
    if posterior.method == "nuts":
        blocks.append(Chart("The slowest chains", charts.plot_traces(posterior)))
    return blocks


def _banded(posterior: Posterior, present: list[str]) -> dict[str, list[str]]:
    scored = [
        target.output for target in posterior.problem.targets if target.output not in ECONOMIC
    ]
    epidemic = dict.fromkeys([*scored, *EPIDEMIC[2::2], "reproduction_number"])
    economy = [
        f"{name}_deviation" if f"{name}_deviation" in present else name
        for name in ECONOMIC
        if name in present and name != "capital"
    ]
    return {
        "Credible bands of the epidemic": [name for name in epidemic if name in present],
        "Credible bands of the economy": economy[:6],
    }
